"""The MAC addresses and cookies that the app uses, and a pool for its ids.

A restarted controller reads them back from the switches, so they are a stored format. Its version is the low
part of the cookie. Version 2 adds the flood, hosts, routers, meters, fast failover, VLANs and IPv6 to version 1.
Version 3 adds access ports, bonds and BPDUs.
"""

COOKIE = 0x0B57A_000_0000_0003
COOKIE_MASK = 0xFFFFF_000_0000_0000
# A packet-in names the cookie of its flow. These say why a frame came, where the frame itself cannot.
NEW_HOST_COOKIE = COOKIE | 1 << 32
UNKNOWN_UNICAST_COOKIE = COOKIE | 2 << 32
COPY_COOKIE = COOKIE | 3 << 32
WRONG_TAG_COOKIE = COOKIE | 4 << 32
FLOOD_SAMPLE_COOKIE = COOKIE | 5 << 32
BPDU_COOKIE = COOKIE | 6 << 32
_REASON_MASK = 0x7 << 32

# Locally administered unicast prefixes of 24 bits, each followed by an id.
ID_BITS = 24
ID_MASK = (1 << ID_BITS) - 1
TUNNEL = 0x0EB57A << ID_BITS  # as destination: a lane
REPLICA = 0x0EB57B << ID_BITS  # as source: the far switch's entry for a tree

DIRECT_LANE = 0  # between neighbours: no switch is crossed, so no rule is needed
ECHO = TUNNEL | 1
ECHO_REPLY = TUNNEL | 2
FIRST_LANE = 16

OWN = 0x0EB57C_000001  # the source of every frame that we send to hosts
MUTED = 0x0EB57C_000002  # as both addresses of a packet-in, so that other apps do not forward it
SAMPLED = 0x0EB57C_000003  # on the controller's copy of a packet that its tree forwards as well
LOOP_PROBE = 0x0FB57C_000002  # a group address, so that plain bridges pass it on
LOOP_PROBE_ANSWER = 0x0FB57C_000003

HELD, HELD_FOR = 0x0FB57D << ID_BITS, 0x0FB57E << ID_BITS  # with one id, they mark the two ports of a loop

GROUP_BIT = 1 << 40
BRIDGE_PROTOCOLS = 0x0180C2_000000  # the 16 addresses that no bridge passes on (IEEE 802.1Q)
BPDU = BRIDGE_PROTOCOLS  # the first of them, which a bridge without a spanning tree protocol may pass on

ARP = 0x0806
LLDP = 0x88CC


def in_this_version(cookie: int) -> int:
    """Returns a cookie of any version of ours as this version has it, and another app's as it is."""
    return COOKIE | cookie & _REASON_MASK if (cookie ^ COOKIE) & COOKIE_MASK == 0 else cookie


def mac_bytes(address: int) -> bytes:
    return address.to_bytes(6, "big")


def mac_text(address: int) -> str:
    return mac_bytes(address).hex(":")


def is_ours(address: int) -> bool:
    return address & ~ID_MASK in (TUNNEL, REPLICA, OWN & ~ID_MASK)


class IdPool:
    """Hands out ids in a cycle, so that a released one stays unused for as long as possible."""

    def __init__(self, ids: range, start: int = 0) -> None:
        self.ids = ids
        self.used: set[int] = set()
        self._position = start

    @property
    def exhausted(self) -> bool:
        return len(self.used) >= len(self.ids)

    def take(self) -> int:
        """Returns a free id, and mark it as used."""
        if self.exhausted:
            raise OverflowError(f"all ids in {self.ids} are in use")
        while (chosen := self.ids[self._position % len(self.ids)]) in self.used:
            self._position += 1
        self._position += 1
        self.used.add(chosen)
        return chosen

    def reserve(self, taken: int) -> bool:
        """Keep an id found on a switch from being handed out. False if it is foreign or in use already."""
        if taken not in self.ids or taken in self.used:
            return False
        self.used.add(taken)
        return True

    def release(self, taken: int) -> None:
        self.used.discard(taken)
