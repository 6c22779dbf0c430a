"""The flows for tags that must go no further, and sets of VLANs as few matches."""

from functools import lru_cache
from typing import NamedTuple

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.vlans import TAG_TYPES
from obsta_ryu.forwarding.addresses import WRONG_TAG_COOKIE
from obsta_ryu.forwarding.pipeline import TO_US_ALONE, Layout, Priority
from obsta_ryu.forwarding.rules import TAGGED, VLAN_ID, Flow, FlowKey, Match

_IP_GROUPS = {V4: Match(eth_dst=0x01005E_000000, eth_dst_bits=25), V6: Match(eth_dst=0x3333_00000000, eth_dst_bits=16)}
_BLOCKS: dict[int, int] = {
    Priority.STACKED_TAGS: Priority.BLOCK_STACKED_TAGS,
    Priority.BARRED_VLAN: Priority.BLOCK_BARRED_VLAN,
}


class VlanBlock(NamedTuple):
    """The ids that one mask selects."""

    first: int
    size: int

    def narrow(self, match: Match) -> Match:
        """A block that starts at 0 takes untagged frames too."""
        tagged, mask = TAGGED * bool(self.first), VLAN_ID & -self.size
        return match._replace(
            vlan_vid=tagged | self.first, vlan_mask=None if tagged and self.size == 1 else tagged | mask
        )


@lru_cache(maxsize=256)
def sort_vlans(ports: tuple[tuple[int, frozenset[int]], ...]) -> dict[VlanBlock, tuple[int, ...]]:
    """From the VLANs that each port may use, the ports that may use each block. The blocks cover all ids."""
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
    """A switch takes a second tag for the frame's type. Without unicast, only IP multicast is ours to refuse."""
    matches = [Match()] if layout.unicast else [_IP_GROUPS[family] for family in layout.families]
    kinds = TAG_TYPES if layout.vlans else ()
    return [_refuse(Priority.STACKED_TAGS, match._replace(eth_type=kind)) for match in matches for kind in kinds]


def barring_flows(port: int, vlans: frozenset[int] | None) -> list[Flow]:
    """Refuse a port's frames in any other VLAN. Its reports in them get past, and are refused by the controller."""
    blocks = [block for block, users in sort_vlans(((0, vlans),)).items() if not users] if vlans else []
    return [_refuse(Priority.BARRED_VLAN, block.narrow(Match(in_port=port))) for block in blocks]


def block_flows(layout: Layout, port: int, vlans: frozenset[int] | None) -> list[Flow]:
    """Drop those two kinds of frame from one port without telling the controller."""
    keys = [flow.key for flow in stacked_flows(layout) + barring_flows(port, vlans)]
    return [
        Flow(FlowKey(table, _BLOCKS[priority], match._replace(in_port=port)))
        for table, priority, match in keys
        if isinstance(match, Match)
    ]
