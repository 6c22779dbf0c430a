"""VLANs in frames (IEEE 802.1Q) and in names. VLAN 0 stands for untagged and priority-tagged frames."""

import re

from obsta_ryu.errors import InputError

LAST_VLAN = 4094
TAG_TYPES = 0x8100, 0x88A8  # C-tag and S-tag, which OpenFlow does not tell apart
TAG_SIZE = 4

_TAG_TYPES = tuple(each.to_bytes(2, "big") for each in TAG_TYPES)
_PREFIX = re.compile(r"(?ai)vlan(\d{1,9}):")


def split_tags(frame: bytes) -> tuple[bytes, bytes]:
    """Take up to two tags off a frame. Returns the frame and the tags."""
    if frame[12:14] not in _TAG_TYPES or len(frame) < 18:
        return frame, b""
    end = 20 if frame[16:18] in _TAG_TYPES else 16
    return frame[:12] + frame[end:], frame[12:end]


def with_tag(frame: bytes, tag: bytes) -> bytes:
    return frame[:12] + tag + frame[12:] if tag else frame


def tag_for(vlan: int) -> bytes:
    return _TAG_TYPES[0] + vlan.to_bytes(2, "big") if vlan else b""


def moved_to(tag: bytes, vlan: int) -> bytes:
    """Returns a tag with another id and the same priority, or a new tag in place of none."""
    return tag[:2] + (tag[2] << 8 & 0xF000 | vlan).to_bytes(2, "big") + tag[TAG_SIZE:] if tag else tag_for(vlan)


def vlan_of(tag: bytes) -> int:
    return (tag[2] & 0xF) << 8 | tag[3] if tag else 0


def name_in(vlan: int, name: str) -> str:
    """The name of a group, a host or a port in a VLAN, such as `vlan10:239.1.1.1`."""
    return f"vlan{vlan}:{name}" if vlan else name


def split_vlan(text: str) -> tuple[int | None, str]:
    """Split a name into its VLAN, or None if it names none, and the rest."""
    if not (found := _PREFIX.match(text)):
        return None, text
    if int(found[1]) > LAST_VLAN:
        raise InputError(f"{text}: a VLAN's id is at most {LAST_VLAN}")
    return int(found[1]), text[found.end() :]


def vlan_title(vlan: int) -> str:
    return f"VLAN {vlan}" if vlan else "the untagged VLAN"


def parse_vlans(text: str) -> frozenset[int]:
    """Parse a list such as `untagged+10+20-29`."""
    vlans: set[int] = set()
    for word in re.split(r"[+\s]+", text.strip()):
        found = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", "0" if word.lower() == "untagged" else word, re.ASCII)
        if not (found and (first := int(found[1])) <= (last := int(found[2] or first)) <= LAST_VLAN):
            raise InputError(f"{word!r} is not untagged, an id up to {LAST_VLAN}, or a range such as 20-29")
        vlans.update(range(first, last + 1))
    return frozenset(vlans)
