"""A host's interface in a VLAN, also on a kernel without 802.1Q."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import threading
from collections.abc import Iterable

from obsta_ryu.base.vlans import tag_for, vlan_of, with_tag
from obsta_ryu.emulation.ovs import PORT_BUFFER, SO_RCVBUFFORCE
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes

ETH_P_ALL = 3
_SOL_PACKET, _AUXDATA, _IGNORE_OUTGOING = 263, 8, 23
_TAG_DATA = struct.Struct("@I12xHH")  # status, and the tag's second and first half
_HAS_TAG = 1 << 4
_TUNSETIFF, _PLAIN_TAP = 0x400454CA, 0x1002
TAG_SPACE = socket.CMSG_SPACE(_TAG_DATA.size)


def packet_socket() -> socket.socket:
    """A socket for all arriving frames. Linux takes their tags off, and `tag_in` finds them again."""
    connection = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
    connection.setsockopt(_SOL_PACKET, _AUXDATA, 1)
    connection.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
    return connection


def tag_in(ancillary: Iterable[tuple[int, int, bytes]]) -> bytes:
    for level, kind, data in ancillary:
        if (level, kind) == (_SOL_PACKET, _AUXDATA):
            status, control, tag_type = _TAG_DATA.unpack(data)
            return struct.pack("!HH", tag_type, control) if status & _HAS_TAG else b""
    return b""


class VlanInterface:
    """A VLAN's interface in the current namespace. Where the kernel cannot tag, a thread does so behind a TAP."""

    def __init__(self, parent: str, vlan: int) -> None:
        self.name = f"vlan{vlan}"
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None
        try:
            processes.run(["ip", "link", "add", self.name, "link", parent, "type", "vlan", "id", vlan])
        except ObstaError:
            device, wire = os.open("/dev/net/tun", os.O_RDWR), packet_socket()
            fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", self.name.encode(), _PLAIN_TAP))
            wire.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, PORT_BUFFER)
            wire.bind((parent, ETH_P_ALL))
            processes.run(["ip", "link", "set", self.name, "address", wire.getsockname()[4].hex(":"), "qlen", 10000])
            self._thread = threading.Thread(target=self._carry, args=(device, wire, vlan), daemon=True)
            self._thread.start()

    def _carry(self, device: int, wire: socket.socket, vlan: int) -> None:
        waiting = select.poll()
        for each in (device, wire):
            waiting.register(each, select.POLLIN)
        with wire, open(device, "r+b", buffering=0) as tap:
            while not self._closing.is_set():
                for ready, _ in waiting.poll(50):
                    with contextlib.suppress(OSError):  # either interface may be down
                        if ready == device:
                            wire.send(with_tag(tap.read(0xFFFF), tag_for(vlan)))
                        else:
                            frame, ancillary, *_ = wire.recvmsg(0xFFFF, TAG_SPACE, socket.MSG_DONTWAIT)
                            if vlan_of(tag_in(ancillary)) == vlan:
                                tap.write(frame)

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join()
