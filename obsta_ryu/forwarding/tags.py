"""The flows that refuse frames for their VLAN tags, and the masks that match a set of VLANs."""

from functools import lru_cache
from typing import NamedTuple

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.vlans import TAG_TYPES
from obsta_ryu.forwarding.addresses import WRONG_TAG_COOKIE
from obsta_ryu.forwarding.pipeline import TO_US_ALONE, Layout, Priority
from obsta_ryu.forwarding.rules import TAGGED, VLAN_ID, Flow, FlowKey, Match

_IP_GROUPS = {V4: Match(eth_dst=0x01005E_000000, eth_dst_bits=25), V6: Match(eth_dst=0x3333_00000000, eth_dst_bits=16)}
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
def vlan_blocks(ports: tuple[tuple[int, frozenset[int]], ...]) -> dict[VlanBlock, tuple[int, ...]]:
    """Divide all VLAN ids into blocks, and return the ports that may use each. `ports` has each port's VLANs."""
    users = [tuple(number for number, vlans in ports if vlan in vlans) for vlan in range(VLAN_ID + 1)]
    found, blocks = {}, [VlanBlock(0, len(users))]
    for first, size in blocks:
        if users[first : first + size].count(users[first]) == size:
            found[VlanBlock(first, size)] = users[first]
        else:
            blocks += [VlanBlock(first, size // 2), VlanBlock(first + size // 2, size // 2)]
    return found


def _refuse(priority: Priority, match: Match) -> Flow:
    return Flow(FlowKey(0, priority, match), TO_US_ALONE, cookie=WRONG_TAG_COOKIE)


def stacked_flows(layout: Layout) -> list[Flow]:
    """The flows that refuse frames with two tags. Without unicast, they refuse only IP multicast.

    A switch takes the second tag for the frame's EtherType.
    """
    matches = [Match()] if layout.unicast else [_IP_GROUPS[family] for family in layout.families]
    kinds = TAG_TYPES if layout.vlans else ()
    return [_refuse(Priority.STACKED_TAGS, match._replace(eth_type=kind)) for match in matches for kind in kinds]


def barring_flows(port: int, vlans: frozenset[int] | None) -> list[Flow]:
    """The flows that refuse a port's frames outside `vlans`. Reports pass them, and the controller refuses those."""
    blocks = [block for block, users in vlan_blocks(((0, vlans),)).items() if not users] if vlans else []
    return [_refuse(Priority.BARRED_VLAN, block.narrow(Match(in_port=port))) for block in blocks]


def block_flows(layout: Layout, port: int, vlans: frozenset[int] | None) -> list[Flow]:
    """The flows that drop a port's double-tagged frames and those outside `vlans`, without a packet-in."""
    keys = [flow.key for flow in stacked_flows(layout) + barring_flows(port, vlans)]
    return [
        Flow(FlowKey(table, _DROP_PRIORITIES[priority], match._replace(in_port=port)))
        for table, priority, match in keys
        if isinstance(match, Match)
    ]
