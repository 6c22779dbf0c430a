"""The flows that make the switches one Ethernet segment: the flood, and unicast between hosts.

In table 0, each port's state says whether frames from it may enter the flood. With unicast, a host's frames enter only
under its own MAC address, so a frame that comes back by another host port goes no further.
"""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.protocols import PIM
from obsta_ryu.base.vlans import name_in
from obsta_ryu.forwarding import addresses, tags
from obsta_ryu.forwarding.addresses import (
    ARP,
    COOKIE,
    COPY_COOKIE,
    FLOOD_SAMPLE_COOKIE,
    NEW_HOST_COOKIE,
    UNKNOWN_UNICAST_COOKIE,
)
from obsta_ryu.forwarding.pipeline import BPDU, TO_CONTROLLER, TO_US_ALONE, TUNNELLED, Layout, Priority
from obsta_ryu.forwarding.rules import TAGGED, Flow, FlowKey, Match, Output, Port

_LINK_LOCAL = {
    V4: Match(eth_type=V4.eth_type, ip_dst="224.0.0.0", ip_dst_mask="255.255.255.0", multicast=True),
    V6: Match(eth_type=V6.eth_type, ip_dst="ff02::", ip_dst_mask="ff0f::", multicast=True),
}
_PIM = {
    family: Match(eth_type=family.eth_type, ip_proto=PIM, ip_dst=routers, multicast=True)
    for family, routers in ((V4, "224.0.0.13"), (V6, "ff02::d"))
}
# The priorities of the flood's flows for all VLANs, for a block of them, and for BPDUs
_FLOOD = Priority.REST, Priority.VLAN_FLOOD, Priority.BPDU_FLOOD
_FLOOD_FROM_BOND = Priority.BOND_FLOOD, Priority.BOND_VLAN_FLOOD, Priority.BOND_BPDU_FLOOD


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
    """Returns the flows that every switch holds with the setting `unicast`.

    With edge ports, two of them take the frames of a port that has just come up, and has no flows yet.
    """
    if not layout.unicast:
        return []
    table = layout.table
    early = [layout.any_vlan(Match(multicast=each)) for each in (False, True) if layout.edge_ports]
    return [
        *(Flow(FlowKey(0, Priority.EARLY_FRAME, match), TO_CONTROLLER, cookie=NEW_HOST_COOKIE) for match in early),
        Flow(FlowKey(table, Priority.NO_FURTHER, TUNNELLED)),
        Flow(FlowKey(table, Priority.NO_FURTHER, Match(eth_dst=addresses.BRIDGE_PROTOCOLS, eth_dst_bits=44))),
        Flow(FlowKey(table, Priority.REST, Match(multicast=False)), TO_CONTROLLER, cookie=UNKNOWN_UNICAST_COOKIE),
    ]


def _link_local(layout: Layout) -> list[Match]:
    return [_LINK_LOCAL[family] for family in layout.families]


def _flooded(layout: Layout) -> list[Match]:
    return [Match(multicast=True)] if layout.unicast else _link_local(layout)


def bond_flows(layout: Layout, bond: Port) -> list[Flow]:
    """Returns the flows that hand the frames of a bond's other members to the flows of the first."""
    ours = [layout.any_vlan(tags.IP_GROUPS[family]) for family in layout.families]
    return [
        Flow(FlowKey(0, Priority.BOND_MEMBER, match._replace(in_port=member)), resubmit=bond.number)
        for member in layout.members(bond)[1:]
        for match in ([layout.any_vlan(Match())] if layout.unicast else ours)
    ]


def port_state_flows(
    layout: Layout, port: Port, vlans: frozenset[int] | None, state: PortState, to_hosts: bool
) -> list[Flow]:
    """Returns the flows that drop a port's frames, or let them into the flood. `to_hosts` is false for a link."""
    flows = []
    for match in [Match()] if layout.unicast else _link_local(layout):
        key = FlowKey(0, Priority.FLOOD_STATE, match)
        if state is PortState.LEARNING:
            flow = Flow(key, TO_US_ALONE, cookie=COPY_COOKIE)
        elif state is not PortState.FORWARDING:
            flow = Flow(key)
        elif to_hosts and layout.unicast:
            flow = Flow(key, TO_CONTROLLER, cookie=NEW_HOST_COOKIE)
        else:
            flow = Flow(key, goto=layout.table)
        flows += tags.from_port(layout, port, vlans, flow)
    if layout.bpdus and state is PortState.FORWARDING:
        barred = 0 not in (tags.on_the_wire(layout, port, vlans) or [0])
        priority = Priority.UNBARRED_BPDU if barred else Priority.BPDU
        keys = [FlowKey(0, priority, BPDU._replace(in_port=member)) for member in layout.members(port)]
        copy, cookie = (TO_CONTROLLER, addresses.BPDU_COOKIE) if to_hosts else ((), COOKIE)
        flows += [Flow(key, copy, goto=layout.table, cookie=cookie) for key in keys]
    return flows


def untagged_only_flows(layout: Layout, port: Port) -> list[Flow]:
    """Returns the flows that keep a forwarding port's tagged frames out of the flood."""
    tagged = [match._replace(in_port=port.number, vlan_vid=TAGGED, vlan_mask=TAGGED) for match in _flooded(layout)]
    return [Flow(FlowKey(0, Priority.UNTAGGED_ONLY, match)) for match in tagged]


def loop_marker(port: int, address: int, vlan: int) -> Flow:
    """Returns a flow that no frame matches. It tells the next controller of a loop that probes cannot find."""
    match = Match(in_port=port, eth_dst=address, eth_src=addresses.OWN, vlan_vid=TAGGED | vlan if vlan else None)
    return Flow(FlowKey(0, Priority.LOOP_MARKER, match))


def is_forwarding(flow: Flow) -> bool:
    """Whether one of `port_state_flows` is that of a forwarding port."""
    return flow.goto is not None or addresses.in_this_version(flow.cookie) == NEW_HOST_COOKIE


def in_order(outputs: Iterable[Output]) -> tuple[Output, ...]:
    """Sort outputs to hosts by their ports, with those last that take the tag off."""
    return tuple(sorted(outputs, key=lambda output: (output.untagged, output.port)))


def flood_flows(layout: Layout, dpid: int, ports: Mapping[int, frozenset[int] | None], sampled: bool) -> list[Flow]:
    """Returns the flows that copy a frame to these ports, each with the VLANs that it may use or None for all.

    A switch leaves out the port by which the frame came, but not the rest of its bond. So a bond has flows of its own.
    With `sampled`, the controller gets a copy too.
    """
    flows = _flood(layout, dpid, ports, None, _FLOOD)
    for bond, members in layout.bonds.items():
        others = {number: vlans for number, vlans in ports.items() if number != bond.number}
        for member in members if bond.switch == dpid else ():
            flows += _flood(layout, dpid, others, member, _FLOOD_FROM_BOND)
    if not sampled:
        return flows
    # Without unicast, another app might forward the copy. To mute it changes the addresses, so it must come last.
    first, last = (TO_CONTROLLER, ()) if layout.unicast else ((), TO_US_ALONE)
    return [flow._replace(outputs=first + flow.outputs + last, cookie=FLOOD_SAMPLE_COOKIE) for flow in flows]


def _flood(
    layout: Layout,
    dpid: int,
    ports: Mapping[int, frozenset[int] | None],
    in_port: int | None,
    priorities: tuple[Priority, Priority, Priority],
) -> list[Flow]:
    for_all, for_block, for_bpdus = priorities
    trunks = [Output(number) for number, vlans in ports.items() if vlans is None]
    limited: list[tuple[Output, frozenset[int]]] = []
    for number, vlans in ports.items():
        if vlans is not None:
            untagged = vlans & {layout.access.get(Port(dpid, number))}
            limited += [(Output(number), vlans - untagged), (Output(number, untagged=True), untagged)]
    blocks = {block: outputs for block, outputs in tags.vlan_blocks(tuple(limited)).items() if outputs}

    def flow(priority: Priority, match: Match, outputs: Iterable[Output]) -> Flow:
        return Flow(FlowKey(layout.table, priority, match._replace(in_port=in_port)), in_order(outputs))

    flows = []
    for match in _flooded(layout):
        flows.append(flow(for_all, match, trunks))
        flows += [flow(for_block, block.narrow(match), [*trunks, *outputs]) for block, outputs in blocks.items()]
    return flows + [flow(for_bpdus, BPDU, map(Output, ports))] * layout.bpdus


def is_flood(key: FlowKey) -> bool:
    """Whether a flow is one of `flood_flows`."""
    floods = key.table and key.priority in _FLOOD + _FLOOD_FROM_BOND
    return bool(floods and isinstance(key.match, Match) and key.match.multicast is not False)


def is_from_bond(key: FlowKey) -> bool:
    """Whether one of `flood_flows` is for the frames of a bond."""
    return key.priority in _FLOOD_FROM_BOND


def takes_bpdus(key: FlowKey) -> bool:
    return isinstance(key.match, Match) and key.match._replace(in_port=None) == BPDU


def link_flow(layout: Layout, port: int) -> Flow:
    """Returns the flow that lets unicast in from a link, whether or not it is on the flood tree."""
    match = layout.any_vlan(Match(in_port=port, multicast=False))
    return Flow(FlowKey(0, Priority.KNOWN_SENDER, match), goto=layout.table)


def path_key(layout: Layout, host: VlanMac) -> FlowKey:
    return FlowKey(layout.table, Priority.PATH, layout.in_vlan(host.vlan, Match(eth_dst=host.mac)))


def path_flow(layout: Layout, host: VlanMac, out: Port) -> Flow:
    return Flow(path_key(layout, host), (Output(out.number, untagged=layout.is_access(out, host.vlan)),))


def _let_in(table: int, priority: Priority, match: Match, copied: bool) -> Flow:
    outputs, cookie = (TO_CONTROLLER, COPY_COOKIE) if copied else ((), COOKIE)
    return Flow(FlowKey(0, priority, match), outputs, goto=table, cookie=cookie)


def host_flows(
    layout: Layout, port: Port, host: VlanMac, address: str | None, copy_all: bool, copy_arp: bool
) -> list[Flow]:
    """Returns the flows that let a host's frames in. The one with its IPv4 address only tells the next controller.

    For a host on a bond, further flows keep the frames that come by that bond from going back into it.
    """
    table, sender = layout.table, Match(eth_src=host.mac)
    flows = [_let_in(table, Priority.KNOWN_SENDER, sender, copy_all)]
    if address:
        detail = sender._replace(eth_type=V4.eth_type, ip_src=address)
        flows.append(_let_in(table, Priority.HOST_DETAIL, detail, copy_all))
    if copy_arp:
        flows.append(_let_in(table, Priority.HOST_DETAIL, sender._replace(eth_type=ARP), True))
    flows = [each for flow in flows for each in tags.from_vlan(layout, port, host.vlan, flow)]
    for member in layout.bonds.get(port, ()):
        back = layout.in_vlan(host.vlan, Match(in_port=member, eth_dst=host.mac))
        flows.append(Flow(FlowKey(table, Priority.NO_FURTHER, back)))
    return flows


def pim_flows(layout: Layout, port: Port, vlans: frozenset[int] | None, heard: bool) -> list[Flow]:
    """Returns the flows that flood PIM from a host port and copy it to the controller, or unless `heard` drop it."""
    flows = [_let_in(layout.table, Priority.PIM, _PIM[family], True) for family in layout.families]
    return [each for flow in flows for each in tags.from_port(layout, port, vlans, flow if heard else Flow(flow.key))]
