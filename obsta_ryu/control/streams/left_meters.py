"""The meters that an earlier run has left, and that a takeover does not read with the tables."""

from functools import partial

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.forwarding.meters import has_our_form
from obsta_ryu.forwarding.rules import Flow, Tables
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch


class LeftMeters(Feature):
    """Removes an earlier run's meters where this run uses none, or has another range of ids.

    Meters have no cookie. One is ours if it has our form, and is in our range or was used by one of our root flows.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        first = self._settings.first_meter_id
        self._range = range(first, first + self._settings.meter_id_count)
        self._unread: dict[int, set[int]] = {}  # by switch: the ids that its inherited roots name

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        named = {root.flow.meter for _, root in found.roots if root.flow.meter is not None}
        if (self._range and not switch.meter_ids.ids) or any(each not in switch.meter_ids.ids for each in named):
            self._unread[switch.dpid] = named

    def switch_abandoned(self, switch: Switch) -> None:
        self._unread.pop(switch.dpid, None)

    def next_round(self) -> None:
        for dpid in list(self._unread):
            switch = self._fabric.switches[dpid]
            if switch.ready and not (switch.refused or self._are_in_use(switch)):
                switch.read_meters(partial(self._read, switch, self._unread.pop(dpid)))

    @staticmethod
    def _are_in_use(switch: Switch) -> bool:
        flows = (switch.wanted[key] for key in switch.inherited)
        return any(isinstance(flow, Flow) and flow.meter is not None for flow in flows)

    def _read(self, switch: Switch, named: set[int], tables: Tables | None) -> None:
        if tables is None:
            self._unread[switch.dpid] = named
            return
        for meter in tables.meters:
            number = meter.key.id
            if (
                (number in named or number in self._range)
                and number not in switch.meter_ids.ids
                and has_our_form(meter)
            ):
                switch.fence("setup")  # a meter takes with it the flows that still refer to it
                switch.remove(meter.key, "setup")
