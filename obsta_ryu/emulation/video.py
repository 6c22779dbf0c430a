"""Making, sending and judging video, with ffmpeg."""

import contextlib
import os
import re
import socket
import subprocess
import threading
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from obsta_ryu.base.groups import Subnet, parts_of
from obsta_ryu.emulation.host import Host, check_group
from obsta_ryu.emulation.rtp import packets
from obsta_ryu.emulation.traffic import PORT
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine import processes, requirements

FFMPEG = ("ffmpeg", "-nostdin", "-loglevel", "error")
FFPROBE = ("ffprobe", "-v", "error", "-of", "csv=p=0", "-show_entries")
DATAGRAM = 7 * 188  # bytes of MPEG-TS
NULL_PACKET = b"\x47\x1f\xff\x10" + b"\xff" * 184  # which every decoder skips


def make_clip(path: Path, seconds: float, video: str | None = None, bits_per_second: int | None = None) -> float:
    """Encode a file or a test pattern as H.264 in MPEG-TS, with a key frame each second. Returns its length."""
    requirements.require_installed({"ffmpeg": "ffmpeg"})
    source = ("-i", f"file:{Path(video).resolve()}") if video else ("-f", "lavfi", "-i", "testsrc2=640x360:25")
    rate: tuple[object, ...] = ("-maxrate", "8M", "-bufsize", "4M")
    filters = "crop=trunc(iw/2)*2:trunc(ih/2)*2,format=yuv420p"
    if bits_per_second:
        filters += "" if video else ",noise=alls=40:allf=t"  # or the pattern would compress to far less
        rate = ("-b:v", bits_per_second, "-maxrate", bits_per_second, "-bufsize", bits_per_second // 4)
    coding = ("-c:v", "libx264", "-preset", "ultrafast", "-force_key_frames", "expr:gte(t,n_forced)", *rate)
    try:
        processes.run([*FFMPEG, *source, "-t", seconds, "-map", "0:v:0", "-vf", filters, *coding, "-f", "mpegts", path])
        return float(processes.run([*FFPROBE, "format=duration", path]))
    except (ObstaError, ValueError) as error:
        raise InputError(f"{video or 'the test pattern'} cannot be made a video: {error}") from None


def frame_starts(path: Path) -> list[tuple[int, bool]]:
    """Where in the file each frame starts, and whether it is a key frame."""
    listing = processes.run([*FFPROBE, "packet=pos,flags", path])
    return [(int(start), key == "K") for start, key in re.findall(r"^(\d+),(.)", listing, re.MULTILINE)]


def stream(host: Host, clip: Path, group: str, loop: bool = False, rtp: bool = False) -> "subprocess.Popen[Any]":
    """Start sending a clip at its own pace, as bare MPEG-TS or in RTP. Wait for the process with `communicate`."""
    group = check_group(group)
    command = (*FFMPEG, "-re", "-stream_loop", -1 if loop else 0, "-i", clip, "-c", "copy", "-f", "mpegts")
    if not rtp and parts_of(group).subnet == Subnet():
        target = f"udp://{group}:{PORT}?pkt_size={DATAGRAM}&ttl=1&buffer_size=4000000"
        return host.spawn(*command, target, stderr=subprocess.PIPE, text=True)
    # FFmpeg's own RTP never sends the end of the last frame, so no copy could be identical. And in a VLAN or over
    # IPv6, the host's routes would not lead its packets to the right interface.
    reading, writing = os.pipe()
    threading.Thread(target=_send, args=(reading, host.connect(group), rtp), daemon=True).start()
    with open(writing, "wb") as pipe:
        return host.spawn(*command, "-flush_packets", 1, "-", stdout=pipe, stderr=subprocess.PIPE, text=True)


def _send(descriptor: int, connection: socket.socket, rtp: bool) -> None:
    """Send what FFmpeg writes to a pipe. If sending fails, the pipe closes, and FFmpeg reports that."""
    with open(descriptor, "rb") as pipe, connection, contextlib.suppress(OSError):
        pieces: Iterable[bytes] = iter(lambda: pipe.read(DATAGRAM), b"")
        for packet in packets(pieces) if rtp else pieces:
            connection.send(packet)


def _picture_hashes(path: Path) -> list[str]:
    # New timestamps keep FFmpeg from dropping pictures. Its own option for that differs between versions 4 and 9.
    listing = processes.run([*FFMPEG, "-f", "mpegts", "-i", path, "-vf", "setpts=N/TB", "-f", "framemd5", "-"])
    return [line.rpartition(",")[2].strip() for line in listing.splitlines() if not line.startswith("#")]


def decode_source(path: Path) -> list[str]:
    """A hash of each picture of the video that is sent. If this fails, no recording can be judged."""
    try:
        if hashes := _picture_hashes(path):
            return hashes
        raise ObstaError("it has no picture")
    except ObstaError as error:
        raise ObstaError(f"the source video cannot be decoded: {error}") from None


def decode(path: Path) -> list[str]:
    """A hash of each picture of a recording. One that cannot be decoded at all has none."""
    try:
        return _picture_hashes(path)
    except ObstaError:
        return []


class Verdict(NamedTuple):
    intact: int  # pictures that equal one of the source's
    damaged: int
    whole: bool  # every picture of the source, in order, and no other


def judge(original: list[str], received: list[str]) -> Verdict:
    if not original:
        raise ObstaError("the source video could not be decoded, so no copy of it can be judged")
    intact = (Counter(original) & Counter(received)).total()
    return Verdict(intact, len(received) - intact, received == original)
