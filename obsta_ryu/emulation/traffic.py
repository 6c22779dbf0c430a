"""Numbered UDP packets: who sends them, and who records them.

Everything runs in threads of the calling process, on sockets that were opened inside the hosts.
"""

import itertools
import math
import socket
import struct
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import BinaryIO, NamedTuple

from obsta_ryu.base.families import V4, V6, Family, family_in, family_of
from obsta_ryu.base.groups import parts_of
from obsta_ryu.base.vlans import vlan_of
from obsta_ryu.emulation.ovs import SO_RCVBUFFORCE, close_together
from obsta_ryu.emulation.rtp import JitterBuffer
from obsta_ryu.emulation.vlans import TAG_SPACE, tag_in
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes
from obsta_ryu.membership.datagrams import stated_length

PORT = 5004
BUFFER = 64 << 20
SOCKETS = {V4: (socket.AF_INET, socket.IPPROTO_IP), V6: (socket.AF_INET6, socket.IPPROTO_IPV6)}  # kind, and level
MAX_BURST = 0.1  # seconds; after a longer pause of the machine, a sender does not try to catch up

_ETHERNET, _UDP = 14, 8  # the sizes of their headers
_HEADER = struct.Struct("!4sII")  # the mark, the sender's id, the packet's number
_MARK = b"obst"
_TIMESPEC = struct.Struct("@ll")
_ANCILLARY = socket.CMSG_SPACE(_TIMESPEC.size) + TAG_SPACE
_SO_TIMESTAMPNS, _SO_MEMINFO = 35, 55
_JOIN_GROUP, _BLOCK_SOURCE, _JOIN_SOURCE_GROUP = 42, 43, 46  # of RFC 3678, for either family
_MULTICAST_ALL = {V4: 49, V6: 29}
_sender_ids = itertools.count()


def least_size(family: Family) -> int:
    """The size of a numbered IP packet with no payload."""
    return family.header_end - _ETHERNET + _UDP + _HEADER.size


class Sender:
    """Sends one packet for each payload, evenly paced, in the background. Packets count from 0."""

    def __init__(self, connection: socket.socket, rate: float, payloads: Iterable[bytes]) -> None:
        self.id = next(_sender_ids)
        self.times: list[float] = []  # when each packet was sent, by `time.time()`
        self._socket = connection
        self._stopping = False
        self._error: OSError | None = None
        self._thread = threading.Thread(target=self._send, args=(rate, payloads), daemon=True)
        self._thread.start()

    @property
    def sent(self) -> int:
        """How many packets have left, which is also the number of the next."""
        return len(self.times)

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def _send(self, rate: float, payloads: Iterable[bytes]) -> None:
        start = time.monotonic()
        with self._socket:
            for number, payload in enumerate(payloads):
                early = start + number / rate - time.monotonic()
                if early > 0:
                    time.sleep(max(early, 0.002))
                elif early < -MAX_BURST:
                    start -= early
                if self._stopping:
                    return
                now = time.time()
                try:
                    self._socket.send(_HEADER.pack(_MARK, self.id, number) + payload)
                except OSError as error:
                    self._error = error
                    return
                self.times.append(now)

    def wait(self) -> None:
        """Wait until every packet has left."""
        self._thread.join()
        if self._error:
            raise ObstaError(f"sending failed at packet {self.sent}: {self._error.strerror}")

    def stop(self) -> None:
        self.close()
        self.wait()

    def close(self) -> None:
        self._stopping = True
        self._thread.join()


class Delivery(NamedTuple):
    """What became of a range of one sender's packets."""

    expected: int
    lost: list[int]
    duplicated: list[int]
    longest_gap: float  # in seconds, between two arrivals

    @property
    def exactly_once(self) -> bool:
        return self.expected > 0 and not self.lost and not self.duplicated


class Recorder:
    """Reads a socket now and then. The kernel stamps the arrival times, so they do not depend on when."""

    def __init__(self, connection: socket.socket, length: int) -> None:
        self._socket = connection
        self._length = length
        self._lock = threading.Lock()
        connection.setblocking(False)
        connection.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, BUFFER)
        connection.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._overflow = 0

    def _record(self, data: bytes, arrival: float, address: Sequence[object], tag: bytes) -> None:
        raise NotImplementedError

    def read(self) -> None:
        with self._lock:
            if self._socket.fileno() < 0:
                return
            try:
                for _ in range(BUFFER // 512):
                    data, ancillary, _, address = self._socket.recvmsg(self._length, _ANCILLARY)
                    seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
                    self._record(data, seconds + nanoseconds * 1e-9, address, tag_in(ancillary[1:]))
            except OSError:  # empty, or its interface went down
                pass
            self._overflow = struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]

    def _catch_up(self) -> None:
        self.read()
        if self._overflow:
            raise ObstaError(f"a host dropped {self._overflow} packets that the network had delivered")

    def close(self) -> None:
        self.read()
        with self._lock:
            self._socket.close()


def _socket_address(address: str) -> bytes:
    family = family_of(address)
    head = struct.pack("@H2x" if family is V4 else "@H6x", SOCKETS[family][0])
    return (head + family.packed(address)).ljust(128, b"\0")


class Receiver(Recorder):
    """A member of a group, as the host's kernel reports it by IGMP or MLD. Its records outlast `leave()`."""

    def __init__(
        self,
        connection: socket.socket,
        address: str,
        group: str,
        port: int,
        include: Sequence[str],
        exclude: Sequence[str],
        sink: Callable[[bytes], object] | None,
        recording: BinaryIO | JitterBuffer | None = None,
        interface: int = 0,
    ) -> None:
        super().__init__(connection, 0xFFFF if sink or recording else _HEADER.size)
        self._recording = recording
        self._datagrams = 0
        self._name = f"{address} in {group}"
        self._sink = sink
        self._numbers: dict[int, list[int]] = defaultdict(list)
        self._times: dict[int, list[float]] = defaultdict(list)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        (_, family), to, _ = parts_of(group)
        level, request = SOCKETS[family][1], struct.pack("@I0l", interface) + _socket_address(to)
        connection.setsockopt(level, _MULTICAST_ALL[family], 0)
        connection.bind((to, port))
        self.joined = time.time()
        self.left = math.inf
        for source in include:
            connection.setsockopt(level, _JOIN_SOURCE_GROUP, request + _socket_address(source))
        if not include:
            connection.setsockopt(level, _JOIN_GROUP, request)
        for source in exclude:
            connection.setsockopt(level, _BLOCK_SOURCE, request + _socket_address(source))

    def _record(self, data: bytes, arrival: float, address: Sequence[object], tag: bytes) -> None:
        self._datagrams += 1
        if self._recording:
            self._recording.write(data)
        if self._sink:
            self._sink(data)
        if data.startswith(_MARK) and len(data) >= _HEADER.size:
            _, sender, number = _HEADER.unpack_from(data)
            self._numbers[sender].append(number)
            self._times[sender].append(arrival)

    def close(self) -> None:
        super().close()
        if self._recording:
            self._recording.close()

    @property
    def datagrams(self) -> int:
        """How many datagrams have arrived, numbered or not."""
        self.read()
        return self._datagrams

    def wait_quiet(self, seconds: float = 0.5) -> None:
        """Wait until nothing has arrived for this long: for the end of a stream whose packets have no numbers."""

        def quiet() -> bool:
            before = self.datagrams
            time.sleep(seconds)
            return self.datagrams == before

        processes.wait_until(quiet, f"the end of the traffic at {self._name}", interval=0)

    def leave(self) -> None:
        self.left = min(self.left, time.time())
        self.close()

    def arrivals(self, sender: Sender) -> list[tuple[int, float]]:
        """The number of each of the sender's packets so far, and when it arrived by `time.time()`, in that order."""
        self._catch_up()
        with self._lock:
            return list(zip(self._numbers[sender.id], self._times[sender.id], strict=True))

    def overtaken(self, sender: Sender) -> list[int]:
        """The numbers of the sender's packets that arrived after a later one."""
        numbers = [number for number, _ in self.arrivals(sender)]
        return [
            number for number, most in zip(numbers, itertools.accumulate(numbers, max), strict=True) if number < most
        ]

    def wait_for(self, sender: Sender, timeout: float = 30) -> None:
        """Wait for a packet that is sent from now on, or for the last one of a sender that has finished."""
        wanted = sender.sent

        def arrived() -> bool:
            self._catch_up()
            least = wanted if sender.running else min(wanted, sender.sent - 1)
            return max(self._numbers[sender.id], default=-2) >= least

        processes.wait_until(arrived, f"packet {wanted} at {self._name}", timeout, 0.01)

    def delivery(self, sender: Sender, start: int = 0, stop: int | None = None) -> Delivery:
        """Judge the packets in `range(start, stop)`: by default, all that have been sent."""
        expected = range(start, sender.sent if stop is None else stop)
        arrivals = [(number, arrival) for number, arrival in self.arrivals(sender) if number in expected]
        counts = Counter(number for number, _ in arrivals)
        return Delivery(
            expected=len(expected),
            lost=[number for number in expected if number not in counts],
            duplicated=[number for number, count in counts.items() if count > 1],
            longest_gap=max((b[1] - a[1] for a, b in itertools.pairwise(arrivals)), default=0.0),
        )


class Frame(NamedTuple):
    interface: str
    number: int
    time: float
    size: int  # of the IP packet
    ttl: int
    eth_dst: str
    eth_src: str
    vlan: int | None = None  # these two if it has a tag
    priority: int | None = None


class Tap(Recorder):
    """Records every numbered packet that arrives at a namespace's interfaces, wanted there or not."""

    def __init__(self, connection: socket.socket) -> None:
        super().__init__(connection, _ETHERNET + least_size(V6))
        self._frames: dict[int, list[Frame]] = defaultdict(list)

    def _record(self, data: bytes, arrival: float, address: Sequence[object], tag: bytes) -> None:
        if (family := family_in(data)) is None:
            return
        start = family.header_end + _UDP
        if data.startswith(_MARK, start) and len(data) >= start + _HEADER.size:
            _, sender, number = _HEADER.unpack_from(data, start)
            size, ttl = stated_length(data, family) - _ETHERNET, data[22 if family is V4 else 21]
            frame = Frame(str(address[0]), number, arrival, size, ttl, data[:6].hex(":"), data[6:12].hex(":"))
            self._frames[sender].append(frame._replace(vlan=vlan_of(tag), priority=tag[2] >> 5) if tag else frame)

    def frames(self, sender: Sender) -> list[Frame]:
        self._catch_up()
        return self._frames[sender.id][:]


class Traffic:
    """The senders and recorders of one network, and the thread that keeps the recorders' sockets empty."""

    def __init__(self) -> None:
        self.senders: list[Sender] = []
        self.recorders: list[Recorder] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def _read(self) -> None:
        while not self._closing.wait(0.1):
            for recorder in self.recorders[:]:
                recorder.read()

    def clear(self) -> None:
        """Stop every sender, and leave every group."""
        while self.senders:
            self.senders.pop().close()
        close_together(self.recorders)
        self.recorders.clear()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self.clear()
