"""The flows that make the switches one Ethernet segment: the flood, and unicast between hosts.

In table 0, each port's gate says whether frames from it may enter the flood. With unicast, a host's frames enter only
under its own MAC address, so a frame that comes back by another host port goes no further.
"""

from collections.abc import Iterable
from enum import Enum, auto

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import ARP, COOKIE, COPY_COOKIE, IPV4, NEW_HOST_COOKIE, STRAY_COOKIE
from obsta_ryu.forwarding.pipeline import TO_CONTROLLER, TO_US_ALONE, TUNNELLED, Priority
from obsta_ryu.forwarding.rules import Flow, FlowKey, Match, Output

_LINK_LOCAL = Match(eth_type=IPV4, ipv4_dst="224.0.0.0", ipv4_dst_bits=24, to_many=True)
_PIM = Match(eth_type=IPV4, ip_proto=103, ipv4_dst="224.0.0.13", to_many=True)


class Gate(Enum):
    HOSTS = auto()  # a host port in the flood
    TREE = auto()  # an end of a link of the flood tree
    SHUT = auto()
    LISTENING = auto()  # shut, and we wait for the sign of a host


def unicast_flows(table: int) -> list[Flow]:
    """What every switch holds with the setting `unicast`."""
    return [
        Flow(FlowKey(table, Priority.NO_FURTHER, TUNNELLED)),
        Flow(FlowKey(table, Priority.NO_FURTHER, Match(eth_dst=addresses.BRIDGE_PROTOCOLS, eth_dst_bits=44))),
        Flow(FlowKey(table, Priority.REST, Match(to_many=False)), TO_CONTROLLER, cookie=STRAY_COOKIE),
    ]


def gate_flow(table: int, unicast: bool, port: int, gate: Gate) -> Flow:
    key = FlowKey(0, Priority.GATE, (Match() if unicast else _LINK_LOCAL)._replace(in_port=port))
    if gate is Gate.SHUT:
        return Flow(key)
    if gate is Gate.LISTENING:
        return Flow(key, TO_US_ALONE, cookie=COPY_COOKIE)
    if gate is Gate.HOSTS and unicast:
        return Flow(key, TO_CONTROLLER, cookie=NEW_HOST_COOKIE)
    return Flow(key, goto=table)


def lets_in(gate: Flow) -> bool:
    """Whether a gate's flow is that of a port in the flood."""
    return gate.goto is not None or gate.cookie == NEW_HOST_COOKIE


def flood_flow(table: int, unicast: bool, ports: Iterable[int]) -> Flow:
    """A switch leaves out the port by which the frame came."""
    key = FlowKey(table, Priority.REST, Match(to_many=True) if unicast else _LINK_LOCAL)
    return Flow(key, tuple(map(Output, sorted(ports))))


def is_flood(key: FlowKey) -> bool:
    return key.priority == Priority.REST and isinstance(key.match, Match) and bool(key.match.to_many)


def link_flow(table: int, port: int) -> Flow:
    """Let unicast in from a link, whether or not it is on the flood tree."""
    return Flow(FlowKey(0, Priority.KNOWN_SENDER, Match(in_port=port, to_many=False)), goto=table)


def path_key(table: int, mac: int) -> FlowKey:
    return FlowKey(table, Priority.PATH, Match(eth_dst=mac))


def _let_in(table: int, priority: Priority, match: Match, copied: bool) -> Flow:
    outputs, cookie = (TO_CONTROLLER, COPY_COOKIE) if copied else ((), COOKIE)
    return Flow(FlowKey(0, priority, match), outputs, goto=table, cookie=cookie)


def host_flows(table: int, port: int, mac: int, address: str | None, copy_all: bool, copy_arp: bool) -> list[Flow]:
    """Let a host's frames in. The flow with its IPv4 address is there only to tell the next controller."""
    sender = Match(in_port=port, eth_src=mac)
    flows = [_let_in(table, Priority.KNOWN_SENDER, sender, copy_all)]
    if address:
        flows.append(_let_in(table, Priority.HOST_DETAIL, sender._replace(eth_type=IPV4, ipv4_src=address), copy_all))
    if copy_arp:
        flows.append(_let_in(table, Priority.HOST_DETAIL, sender._replace(eth_type=ARP), True))
    return flows


def pim_flow(table: int, port: int, heard: bool) -> Flow:
    """Flood PIM from a host port and copy it to the controller, or else drop it."""
    flow = _let_in(table, Priority.PIM, _PIM._replace(in_port=port), True)
    return flow if heard else Flow(flow.key)
