"""The flows that add tags or refuse frames for theirs, and the masks that match a set of VLANs."""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple, TypeVar

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.vlans import TAG_TYPES
from obsta_ryu.forwarding.addresses import WRONG_TAG_COOKIE
from obsta_ryu.forwarding.pipeline import TO_US_ALONE, Layout, Priority
from obsta_ryu.forwarding.rules import TAGGED, VLAN_ID, Flow, FlowKey, Match, Port

User = TypeVar("User", bound=Hashable)

IP_GROUPS = {V4: Match(eth_dst=0x01005E_000000, eth_dst_bits=25), V6: Match(eth_dst=0x3333_00000000, eth_dst_bits=16)}
_DROP_PRIORITIES: dict[int, int] = {
    Priority.STACKED_TAGS: Priority.BLOCK_STACKED_TAGS,
    Priority.BARRED_VLAN: Priority.BLOCK_BARRED_VLAN,
}


class VlanBlock(NamedTuple):
    """A range of VLAN ids that one masked match selects."""

    first: int
    size: int

    def narrow(self, match: Match) -> Match:
        """Restrict a match to this block. A block that starts at 0 matches untagged frames too."""
        tagged = TAGGED if self.first else 0
        mask = None if tagged and self.size == 1 else tagged | (VLAN_ID & -self.size)
        return match._replace(vlan_vid=tagged | self.first, vlan_mask=mask)


@lru_cache(maxsize=256)
def vlan_blocks(given: tuple[tuple[User, frozenset[int]], ...]) -> dict[VlanBlock, tuple[User, ...]]:
    """Divide all VLAN ids into blocks, and return the users of each. `given` has each user's VLANs."""
    users: list[tuple[User, ...]] = [()] * (VLAN_ID + 1)
    for user, vlans in given:
        for vlan in vlans:
            users[vlan] += (user,)
    found, blocks = {}, [VlanBlock(0, len(users))]
    for first, size in blocks:
        if users[first : first + size].count(users[first]) == size:
            found[VlanBlock(first, size)] = users[first]
        else:
            blocks += [VlanBlock(first, size // 2), VlanBlock(first + size // 2, size // 2)]
    return found


def _blocks(vlans: frozenset[int], inside: bool) -> list[VlanBlock]:
    """Returns the blocks that make up a set of VLANs, or all the others."""
    return [block for block, users in vlan_blocks(((0, vlans),)).items() if bool(users) == inside]


def _matching(flow: Flow, match: Match) -> Flow:
    return flow._replace(key=flow.key._replace(match=match))


def from_vlan(layout: Layout, port: Port, vlan: int, flow: Flow) -> list[Flow]:
    """Restrict a flow to one VLAN's frames from a host port. On an access port, those that go on get their tag."""
    assert isinstance(flow.key.match, Match)
    match = flow.key.match._replace(in_port=port.number)
    if not layout.is_access(port, vlan):
        return [_matching(flow, layout.in_vlan(vlan, match))]
    flow = flow._replace(access_vlan=0 if flow.goto is None else vlan)
    return [_matching(flow, match._replace(vlan_vid=vid)) for vid in (0, TAGGED)]


def from_port(layout: Layout, port: Port, vlans: frozenset[int] | None, flow: Flow) -> list[Flow]:
    """Restrict a flow to the frames from a host port that may use `vlans`, as `from_vlan` does for each."""
    assert isinstance(flow.key.match, Match)
    match = flow.key.match._replace(in_port=port.number)
    if vlans is None or port not in layout.access:
        return [_matching(flow, layout.any_vlan(match))]
    tagged = [_matching(flow, block.narrow(match)) for block in _blocks(vlans - {layout.access[port]}, inside=True)]
    return from_vlan(layout, port, layout.access[port], flow) + tagged


def on_the_wire(layout: Layout, port: Port, vlans: frozenset[int] | None) -> frozenset[int] | None:
    """Returns the ids in the tags of a port's frames in these VLANs, with 0 for none."""
    return vlans - {layout.access[port]} | {0} if vlans and port in layout.access else vlans


def _refuse(priority: Priority, match: Match) -> Flow:
    return Flow(FlowKey(0, priority, match), TO_US_ALONE, cookie=WRONG_TAG_COOKIE)


def stacked_flows(layout: Layout) -> list[Flow]:
    """The flows that refuse frames with two tags. Without unicast, they refuse only IP multicast.

    A switch takes the second tag for the frame's EtherType.
    """
    matches = [Match()] if layout.unicast else [IP_GROUPS[family] for family in layout.families]
    kinds = TAG_TYPES if layout.vlans else ()
    return [_refuse(Priority.STACKED_TAGS, match._replace(eth_type=kind)) for match in matches for kind in kinds]


def barring_flows(layout: Layout, port: Port, vlans: frozenset[int] | None) -> list[Flow]:
    """The flows that refuse a port's frames outside `vlans`. Reports pass them, and the controller refuses those."""
    ids = on_the_wire(layout, port, vlans)
    blocks = _blocks(ids, inside=False) if ids else []
    matches = [Match(in_port=member) for member in layout.members(port)]
    return [_refuse(Priority.BARRED_VLAN, block.narrow(match)) for match in matches for block in blocks]


def block_flows(layout: Layout, port: Port, vlans: frozenset[int] | None) -> list[Flow]:
    """The flows that drop a port's double-tagged frames and those outside `vlans`, without a packet-in."""
    keys = [flow.key for flow in stacked_flows(layout) + barring_flows(layout, port, vlans)]
    return [
        Flow(FlowKey(table, _DROP_PRIORITIES[priority], match._replace(in_port=member)))
        for table, priority, match in keys
        for member in layout.members(port)
        if isinstance(match, Match) and match.in_port in (None, member)
    ]
