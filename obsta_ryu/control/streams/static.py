"""Static joins: receivers that send no reports."""

from typing import NamedTuple

from obsta_ryu.base.groups import parts_of
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.settings import Settings
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.membership import Membership


class PortJoin(NamedTuple):
    port: Port
    group: str
    source: str | None


class StaticJoins(Feature):
    """Keeps the static joins of the settings and of the operator's overrides, which take precedence."""

    def __init__(self, context: Context, membership: Membership[Port]) -> None:
        super().__init__(context)
        self._membership = membership
        self._overrides: dict[PortJoin, bool] = {}
        self.configured: set[PortJoin] = set()
        self.settings_changed(self._settings)

    def has(self, join: PortJoin) -> bool:
        return self._overrides.get(join, join in self.configured)

    def override(self, join: PortJoin, wanted: bool | None) -> None:
        """Add or remove a join whatever the settings say. None leaves it to the settings again."""
        if wanted is None:
            self._overrides.pop(join, None)
        else:
            self._overrides[join] = wanted
        self._apply(join)

    def settings_changed(self, settings: Settings) -> None:
        super().settings_changed(settings)
        before, find = self.configured, self._topology.port_config.find
        self.configured = {
            PortJoin(find("static_joins", each.switch, each.port), each.group, each.source)
            for each in settings.parsed_static_joins()
        }
        for join in sorted(before ^ self.configured, key=str):
            self._apply(join)

    def _apply(self, join: PortJoin) -> None:
        if not self.has(join):
            self._membership.remove_static(*join)
        elif why := self.why_not_served(join):
            where = self._topology.inventory.port_title(join.port)
            text = f"the static join of {where} to {join.group} is kept but not served: {why}"
            self._journal.warn("filtered", join, text, join.group)
        else:
            self._membership.add_static(*join)

    def why_not_served(self, join: PortJoin) -> str | None:
        vlan = parts_of(join.group).subnet.vlan
        return self._topology.port_config.why_not_allowed(join.port, vlan) or self._settings.igmp.why_not_routed(
            join.group
        )
