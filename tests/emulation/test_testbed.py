import csv
import socket
import time
from types import SimpleNamespace

from obsta_ryu.cli.main import main
from obsta_ryu.emulation import testbed, traffic, video


def test_quick_form(ovs, tmp_path):
    flags = ["--quick", "--algorithm", "st", "--algorithm", "spt", "--output", str(tmp_path)]
    assert main(["experiment", "testbed", *flags]) == 0
    with (tmp_path / "testbed.csv").open() as file:
        rows = {name: (int(st), int(spt)) for name, st, spt, _ in list(csv.reader(file))[1:]}
    assert rows["rerouting messages"][0] > rows["rerouting messages"][1] == 0
    assert min(rows["join and leave messages"]) > 16
    assert min(rows["packets owed"]) > 50_000
    assert rows["packets lost"] == rows["packets twice"] == rows["frames damaged"] == (0, 0)
    assert rows["MB on links"][0] < rows["MB on links"][1]


def test_damaged_frames_are_those_that_a_decoder_gets_wrong(ovs, tmp_path):
    clip, lost = testbed.Clip(tmp_path / "clip.ts", None, 34_300_000), {1500, 1501, 9000}
    (tmp_path / "copy.ts").write_bytes(b"".join(data for n, data in enumerate(clip.datagrams) if n not in lost))
    original, received = video.decode(tmp_path / "clip.ts"), video.decode(tmp_path / "copy.ts")
    assert 0 < clip.damaged_frames(lost) == len(original) - video.judge(original, received).intact


def test_a_backlog_that_is_still_arriving_gives_a_warning(ovs, caplog):
    class Behind(traffic.Receiver):
        """A receiver that has one more packet each time that it is asked."""

        count = 0

        def read(self):
            self._record(traffic._HEADER.pack(traffic._MARK, sender.id, self.count), now, (), b"")
            self.count += 1

    now = time.time()
    sender, clip = SimpleNamespace(id=0, times=[now - 6] * 100), SimpleNamespace(damaged_frames=len)
    with socket.socket(type=socket.SOCK_DGRAM) as connection:
        receiver = Behind(connection, "127.0.0.1", "239.1.1.1", 0, (), (), None)
        assert testbed._delivery(sender, [receiver], clip)["ms in flight, at most"] == 6000
    assert "cannot keep up" in caplog.text
