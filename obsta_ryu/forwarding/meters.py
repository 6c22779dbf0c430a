"""Police a source to its declared rate, by a meter on its root's flow."""

import math

from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.rules import Flow, Meter, MeterKey
from obsta_ryu.forwarding.switch import Switch

TOLERANCE = 1.1  # a meter counts whole frames, and a sender's rate is often that of its payload
BURST_TIME = 0.25  # seconds of the rate that may come at once, as a key frame does; a link's queue must hold it
MIN_BURST = 128  # kbit; more than the longest frame
MAX_KBPS = 0xFFFFFFFF


def _meter(key: MeterKey, kbps: int) -> Meter:
    return Meter(key, kbps, max(math.ceil(kbps * BURST_TIME), MIN_BURST))


def has_our_form(meter: Meter) -> bool:
    """Whether a meter has the burst size that we would give its rate."""
    return meter == _meter(meter.key, meter.kbps)


def add_meter(switch: Switch, tree: InstalledTree, mbps: float) -> bool:
    """Give a new tree a meter: the one of its inherited root flow, if that has one. False if the ids are used up."""
    root = switch.wanted.get(tree.root_key)
    if isinstance(root, Flow) and root.meter is not None and MeterKey(root.meter) in switch.inherited:
        tree.meter = MeterKey(root.meter)
    elif switch.meter_ids.exhausted:
        return False
    else:
        tree.meter = MeterKey(switch.meter_ids.take())
    switch.ensure(_meter(tree.meter, min(math.ceil(round(mbps * 1000 * TOLERANCE, 6)), MAX_KBPS)), "source")
    return True


def remove_meter(switch: Switch, tree: InstalledTree) -> None:
    """Remove a tree's meter. Call it only once the root's flow is gone, or if the switch has refused the meter."""
    if tree.meter:
        switch.remove(tree.meter, "source")
        tree.meter = None
        if isinstance(root := switch.wanted.get(tree.root_key), Flow):
            switch.put(root._replace(meter=None), "source")
