"""The flows that make the switches one Ethernet segment: the flood, and unicast between hosts.

In table 0, each port's state says whether frames from it may enter the flood. With unicast, a host's frames enter only
under its own MAC address, so a frame that comes back by another host port goes no further.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.protocols import PIM
from obsta_ryu.base.vlans import name_in
from obsta_ryu.forwarding import addresses, tags
from obsta_ryu.forwarding.addresses import ARP, COOKIE, COPY_COOKIE, NEW_HOST_COOKIE, UNKNOWN_UNICAST_COOKIE
from obsta_ryu.forwarding.pipeline import TO_CONTROLLER, TO_US_ALONE, TUNNELLED, Layout, Priority
from obsta_ryu.forwarding.rules import Flow, FlowKey, Match, Output

_LINK_LOCAL = {
    V4: Match(eth_type=V4.eth_type, ip_dst="224.0.0.0", ip_dst_mask="255.255.255.0", multicast=True),
    V6: Match(eth_type=V6.eth_type, ip_dst="ff02::", ip_dst_mask="ff0f::", multicast=True),
}
_PIM = {
    family: Match(eth_type=family.eth_type, ip_proto=PIM, ip_dst=routers, multicast=True)
    for family, routers in ((V4, "224.0.0.13"), (V6, "ff02::d"))
}


class VlanMac(NamedTuple):
    """The key by which unicast knows a host. One machine may have the same MAC address in many VLANs."""

    vlan: int
    mac: int

    def __str__(self) -> str:
        return name_in(self.vlan, addresses.mac_text(self.mac))


class PortState(Enum):
    """A port's part in the flood, in the words of IEEE 802.1D. Only a forwarding port sends or takes in its frames."""

    DISABLED = auto()  # it is down
    LISTENING = auto()  # it has just come up, and is being tested for a loop
    BLOCKING = auto()  # it could close a loop
    LEARNING = auto()  # its frames go to the controller alone, which waits to hear a host
    FORWARDING = auto()


def unicast_flows(layout: Layout) -> list[Flow]:
    """Returns the flows that every switch holds with the setting `unicast`."""
    if not layout.unicast:
        return []
    table = layout.table
    return [
        Flow(FlowKey(table, Priority.NO_FURTHER, TUNNELLED)),
        Flow(FlowKey(table, Priority.NO_FURTHER, Match(eth_dst=addresses.BRIDGE_PROTOCOLS, eth_dst_bits=44))),
        Flow(FlowKey(table, Priority.REST, Match(multicast=False)), TO_CONTROLLER, cookie=UNKNOWN_UNICAST_COOKIE),
    ]


def _link_local(layout: Layout) -> list[Match]:
    return [_LINK_LOCAL[family] for family in layout.families]


def port_state_flows(layout: Layout, port: int, state: PortState, to_hosts: bool) -> list[Flow]:
    """Returns the flows that drop a port's frames, or let them into the flood. `to_hosts` is false for a link."""
    matches = [Match()] if layout.unicast else _link_local(layout)
    keys = [FlowKey(0, Priority.FLOOD_STATE, layout.any_vlan(match._replace(in_port=port))) for match in matches]
    if state is PortState.LEARNING:
        return [Flow(key, TO_US_ALONE, cookie=COPY_COOKIE) for key in keys]
    if state is not PortState.FORWARDING:
        return [Flow(key) for key in keys]
    if to_hosts and layout.unicast:
        return [Flow(key, TO_CONTROLLER, cookie=NEW_HOST_COOKIE) for key in keys]
    return [Flow(key, goto=layout.table) for key in keys]


def is_forwarding(flow: Flow) -> bool:
    """Whether one of `port_state_flows` is that of a forwarding port."""
    return flow.goto is not None or flow.cookie == NEW_HOST_COOKIE


def flood_flows(layout: Layout, ports: Mapping[int, frozenset[int] | None]) -> list[Flow]:
    """Returns the flows that copy a frame to these ports, each with the VLANs that it may use or None for all.

    A switch leaves out the port by which the frame came.
    """
    trunks = [number for number, vlans in ports.items() if vlans is None]
    limited = tuple((number, vlans) for number, vlans in ports.items() if vlans is not None)
    flows = []
    for match in [Match(multicast=True)] if layout.unicast else _link_local(layout):
        flows.append(Flow(FlowKey(layout.table, Priority.REST, match), tuple(map(Output, sorted(trunks)))))
        for block, numbers in tags.vlan_blocks(limited).items():
            if numbers:
                key = FlowKey(layout.table, Priority.VLAN_FLOOD, block.narrow(match))
                flows.append(Flow(key, tuple(map(Output, sorted([*trunks, *numbers])))))
    return flows


def is_flood(key: FlowKey) -> bool:
    floods = key.priority in (Priority.REST, Priority.VLAN_FLOOD)
    return floods and isinstance(key.match, Match) and bool(key.match.multicast)


def link_flow(layout: Layout, port: int) -> Flow:
    """Returns the flow that lets unicast in from a link, whether or not it is on the flood tree."""
    match = layout.any_vlan(Match(in_port=port, multicast=False))
    return Flow(FlowKey(0, Priority.KNOWN_SENDER, match), goto=layout.table)


def path_key(layout: Layout, host: VlanMac) -> FlowKey:
    return FlowKey(layout.table, Priority.PATH, layout.in_vlan(host.vlan, Match(eth_dst=host.mac)))


def _let_in(table: int, priority: Priority, match: Match, copied: bool) -> Flow:
    outputs, cookie = (TO_CONTROLLER, COPY_COOKIE) if copied else ((), COOKIE)
    return Flow(FlowKey(0, priority, match), outputs, goto=table, cookie=cookie)


def host_flows(
    layout: Layout, port: int, host: VlanMac, address: str | None, copy_all: bool, copy_arp: bool
) -> list[Flow]:
    """Returns the flows that let a host's frames in. The one with its IPv4 address only tells the next controller."""
    table, sender = layout.table, layout.in_vlan(host.vlan, Match(in_port=port, eth_src=host.mac))
    flows = [_let_in(table, Priority.KNOWN_SENDER, sender, copy_all)]
    if address:
        detail = sender._replace(eth_type=V4.eth_type, ip_src=address)
        flows.append(_let_in(table, Priority.HOST_DETAIL, detail, copy_all))
    if copy_arp:
        flows.append(_let_in(table, Priority.HOST_DETAIL, sender._replace(eth_type=ARP), True))
    return flows


def pim_flows(layout: Layout, port: int, heard: bool) -> list[Flow]:
    """Returns the flows that flood PIM from a host port and copy it to the controller, or unless `heard` drop it."""
    matches = [layout.any_vlan(_PIM[family]._replace(in_port=port)) for family in layout.families]
    flows = [_let_in(layout.table, Priority.PIM, match, True) for match in matches]
    return flows if heard else [Flow(flow.key) for flow in flows]
