"""MPEG-TS in RTP (RFC 3550 and RFC 2250): sending it, and recording it in order as a player takes it."""

import heapq
import random
import struct
import time
from collections.abc import Iterable, Iterator
from typing import BinaryIO

VERSION = 2
MP2T, CLOCK_RATE = 33, 90_000
HEADER = 12  # bytes
DEPTH = 256  # packets that wait for an earlier one


def packets(payloads: Iterable[bytes]) -> Iterator[bytes]:
    """Wrap payloads in RTP. Each is stamped with the time at which it is asked for."""
    source, first = random.getrandbits(32), random.getrandbits(16)
    for number, payload in enumerate(payloads, first):
        stamp = int(time.monotonic() * CLOCK_RATE)
        yield struct.pack("!BBHII", VERSION << 6, MP2T, number & 0xFFFF, stamp & 0xFFFFFFFF, source) + payload


class JitterBuffer:
    """Writes RTP payloads to a file in order. It drops what is not RTP, comes twice, or is `DEPTH` packets late."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._waiting: list[tuple[int, bytes]] = []
        self._latest: int | None = None  # the numbers here do not wrap around
        self._written = -(1 << 16)

    def write(self, datagram: bytes) -> None:
        if len(datagram) < HEADER or datagram[0] >> 6 != VERSION:
            return
        start = HEADER + 4 * (datagram[0] & 0x0F)  # past the contributing sources
        if datagram[0] & 0x10:  # an extension
            start += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4], "big")
        end = len(datagram) - (datagram[-1] if datagram[0] & 0x20 else 0)  # padding
        number = int.from_bytes(datagram[2:4], "big")
        if self._latest is not None:
            number = self._latest + (number - self._latest + 0x8000) % 0x10000 - 0x8000
        self._latest = number
        heapq.heappush(self._waiting, (number, datagram[start:end]))
        self._play(keep=DEPTH)

    def _play(self, keep: int) -> None:
        while len(self._waiting) > keep:
            number, payload = heapq.heappop(self._waiting)
            if number > self._written:
                self._written = number
                self._file.write(payload)

    def close(self) -> None:
        self._play(keep=0)
        self._file.close()
