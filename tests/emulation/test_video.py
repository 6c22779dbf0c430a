import os
import shutil

import pytest

from obsta_ryu.emulation import rtp, scenario, video
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import requirements

pytestmark = pytest.mark.skipif(not (shutil.which("ffmpeg") or os.environ.get("CI")), reason="ffmpeg is not installed")


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("video") / "clip.ts"
    video.make_clip(path, 2)
    return path


def test_a_lost_datagram_is_seen_in_the_frames(clip, tmp_path):
    data, cut, copy = clip.read_bytes(), 40 * video.DATAGRAM, tmp_path / "copy.ts"
    copy.write_bytes(data[:cut] + data[cut + video.DATAGRAM :])
    verdict = video.judge(video.decode(clip), video.decode(copy))
    assert not verdict.whole
    assert verdict.damaged > 0
    assert verdict.intact >= 25


def test_no_picture_is_dropped_for_its_time(clip, tmp_path):
    (tmp_path / "twice.ts").write_bytes(clip.read_bytes() * 2)
    assert video.decode(tmp_path / "twice.ts") == video.decode(clip) * 2


def test_no_option_is_used_that_ffmpeg_4_or_9_lacks(clip, tmp_path, monkeypatch):
    refusing = f'case "$*" in *-vsync* | *-fps_mode*) exit 8 ;; esac; exec {shutil.which("ffmpeg")} "$@"'
    (tmp_path / "ffmpeg").write_text(f"#!/bin/sh\n{refusing}\n")
    (tmp_path / "ffmpeg").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert len(video.decode(clip)) == 50


def test_a_source_that_cannot_be_decoded_is_an_error_of_its_own(tmp_path):
    (noise := tmp_path / "noise.ts").write_bytes(video.NULL_PACKET * 10)
    assert video.decode(noise) == []
    with pytest.raises(ObstaError, match="the source video cannot be decoded: ffmpeg failed"):
        video.decode_source(noise)
    with pytest.raises(ObstaError, match="the source video could not be decoded"):
        video.judge([], [])


@pytest.mark.parametrize(
    ("lag", "datapath", "module", "advice"),
    [
        (0.4, "user", True, []),
        (2, "user", True, ["use --datapath kernel, or do less"]),
        (2, "user", False, ["do less"]),
        (2, "kernel", True, ["do less"]),
    ],
)
def test_a_lag_points_to_the_kernel_datapath_where_that_would_help(lag, datapath, module, advice, monkeypatch, caplog):
    monkeypatch.setattr(requirements, "has_kernel_datapath", lambda: module)
    scenario.warn_of_lag(lag, datapath, "do less")
    assert [message.partition(", so ")[2] for message in caplog.messages] == advice


def test_rtp_is_recorded_in_order_across_the_wrap_of_its_numbers(tmp_path):
    payloads = [number.to_bytes(3, "big") for number in range(70_000)]
    sent = list(rtp.packets(payloads))
    # One with a contributing source, an extension of one word, and two bytes of padding.
    sent[5] = b"\xb1" + sent[5][1:12] + b"csrc" + b"xx\0\1word" + payloads[5] + b"\0\2"
    buffer = rtp.JitterBuffer((tmp_path / "copy").open("wb"))
    for start in range(0, len(sent), 100):
        for datagram in (video.NULL_PACKET, b"", *reversed(sent[start : start + 100]), sent[start]):
            buffer.write(datagram)
    buffer.close()
    assert (tmp_path / "copy").read_bytes() == b"".join(payloads)
