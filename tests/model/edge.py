"""The hosts' side of bonds and access ports. Tests name a bond by its first member, and give each frame its VLAN."""

import zlib

from obsta_ryu.forwarding.rules import Port
from tests.model import frames


class Edge:
    def __init__(self, config, is_working):
        """Wire the hosts as the settings in `config` say. `is_working` tells whether a port is up and live."""
        self.config = config
        self._is_working = is_working
        self.turn = 0  # changes the member that a bond's host chooses for a frame

    def members(self, port):
        return [Port(port.switch, number) for number in self.config.bonds.get(port, [port.number])]

    def to_wire(self, port, frame):
        """Return the port by which a host's frame comes in, and the frame as it is there."""
        if port in self.config.bonds:
            members = list(filter(self._is_working, self.members(port))) or [port]
            member = members[(zlib.crc32(frame[:12]) + self.turn) % len(members)]
        else:
            member = port
        vlan, bare = frames.untagged(frame)
        if vlan == self.config.access.get(port):
            frame = frames.tagged(bare, 0, priority=frame[14] >> 5)
        return member, frame

    def from_wire(self, port, frame):
        """Return the host port that a frame has left by, and the frame with the tag of its VLAN."""
        port = self.config.logical(port)
        if port in self.config.access and frame[12:14] != b"\x88\xcc" and frame[:6] != frames.BPDU:
            vlan, bare = frames.untagged(frame)
            assert vlan != self.config.access[port], "a frame leaves its access port with a tag"
            frame = frame if vlan else frames.tagged(bare, self.config.access[port])
        return port, frame
