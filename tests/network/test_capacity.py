"""Many streams on Open vSwitch, over links with a real capacity or delay."""

import ctypes
import json
import re
import time
from collections import Counter
from itertools import pairwise

import networkx as nx
import pytest

from obsta_ryu.emulation import Emulation, video
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.shaping import shape_links
from obsta_ryu.machine.processes import wait_until
from tests.network.delay import delay_link
from tests.network.support import (
    PROMPT_HOSTS,
    assert_exactly_once,
    controlling,
    ring,
    set_up_tree,
    wait_takeover,
)

GROUPS, URGENT = [f"239.0.0.{n}" for n in range(1, 17)], "239.9.0.1"


def packets(mbps):
    """A second, of 1,500 bytes."""
    return mbps * 1e6 / 12_000


def pause_senders(seconds):
    """They are threads, which this call keeps from running. Afterwards they all catch up at once."""
    ctypes.PyDLL(None).usleep(round(seconds * 1e6))


def shaped(graph, mbps):
    nx.set_edge_attributes(graph, mbps, "capacity_mbps")
    return graph


def test_sixteen_streams_share_four_spines(ovs):
    spines = ["s3", "s4", "s5", "s6"]
    graph = shaped(nx.Graph([(leaf, spine) for leaf in ("s1", "s2") for spine in spines]), 6)
    with Emulation(graph, ["s1", "s2"], shape=True) as emulation:
        (source, viewer), senders, receivers = emulation.hosts, [], []
        for group in GROUPS:
            receivers.append(viewer.join(group))
            senders.append(source.send(group, rate=packets(1), count=5000))
            receivers[-1].wait_for(senders[-1])
        starts, taps = [sender.sent for sender in senders], emulation._network.tap()

        def loads():
            return [link["load_ab_mbps"] for link in emulation.api.get("topology")["links"] if link["a"] == 1]

        wait_until(lambda: sum(loads()) == pytest.approx(16, rel=0.1), "the rates to be measured", 30)
        for sender, receiver, start in zip(senders, receivers, starts, strict=True):
            assert_exactly_once(sender, [receiver], start)
        crossed = [{frame.interface.partition("-")[0] for frame in taps.frames(sender)} for sender in senders]
        assert Counter(switch for switches in crossed for switch in switches & set(spines)) == dict.fromkeys(spines, 4)
        with emulation.entered():
            assert "rate 6Mbit" in emulation.mininet["s3"].cmd("tc qdisc show dev s3-eth1")


def test_admission_priority_a_restart_and_a_meter(ovs, obsta):
    settings = PROMPT_HOSTS | {"stream_rates": "239.0.0.0/8=4", "stream_priorities": "239.9.0.0/16=1"}
    with EmulatedNetwork(shaped(ring(4), 10), ["s1", "s3"]) as network:
        shape_links(network, queue_ms=300)  # holds the bursts of two meters, which take 220 ms to leave
        with controlling(network, **settings) as controller:
            source, viewer = network.hosts_as_given()
            receivers = {group: set_up_tree(controller, source, [viewer], group)[0][0] for group in GROUPS[:4]}
            senders = {group: source.send(group, rate=packets(4), count=30_000) for group in [*GROUPS[:4], URGENT]}

            def trace(group):
                return json.loads(obsta("trace", group, "s3:1", "--json", "--api", controller.api.address)[1])[0]

            time.sleep(1)
            receivers[URGENT] = viewer.join(URGENT)
            receivers[URGENT].wait_for(senders[URGENT])
            (displaced,) = [group for group in GROUPS[:4] if trace(group)["code"] == "no-capacity"]
            assert re.search(r"the link from s\d to s\d carries 8 of its 10 Mbit/s", trace(displaced)["text"])
            assert "s3 port 1 waits: no-capacity" in obsta("show", "groups", "--api", controller.api.address)[1]
            before = receivers[displaced].datagrams
            controller.kill()
            controller.start()
            wait_takeover(controller)
            assert trace(displaced)["code"] == "no-capacity"
            assert receivers[displaced].datagrams == before
            assert network.ovs.ofctl("dump-meters", "s1").count("rate=4400 burst_size=1100") == 5

            # One source doubles its rate, which the link that it shares could not carry.
            greedy, *others = [group for group in GROUPS[:4] if group != displaced]
            extra = source.send(greedy, rate=packets(4), count=round(4 * packets(4)))
            clean = senders[greedy].sent - 10
            time.sleep(0.1)
            pause_senders(0.09)  # while the meter still lets the burst pass
            extra.wait()
            assert receivers[greedy].delivery(senders[greedy], 0, clean).exactly_once
            wait_until(lambda: "its meter has dropped" in trace(greedy)["text"], "the meter's count", 10)
            lost = receivers[greedy].delivery(extra).lost + receivers[greedy].delivery(senders[greedy]).lost
            assert 0.6 * extra.sent < len(lost) < extra.sent
            assert_exactly_once(senders[URGENT], [receivers[URGENT]], receivers[URGENT].arrivals(senders[URGENT])[0][0])
            for group in others:
                assert_exactly_once(senders[group], [receivers[group]])
            receivers[URGENT].leave()
            receivers[displaced].wait_for(senders[displaced], timeout=5)


def test_a_measured_stream_moves_off_an_overloaded_link(ovs):
    with Emulation(ring(5), ["s1", "s3"], settings={"link_capacity": 10}, shape=True) as emulation:
        source, viewer = emulation.hosts
        receivers = [viewer.join(group) for group in GROUPS[:2]]
        assert [len(emulation.wait_tree(source, [viewer], group).links) for group in GROUPS[:2]] == [2, 2]
        senders = [source.send(group, rate=packets(6), count=20_000) for group in GROUPS[:2]]
        wait_until(lambda: "relieved" in emulation.log(), "a move", 20)
        time.sleep(0.5)
        starts = [sender.sent for sender in senders]
        time.sleep(4)
        assert any(
            each.delivery(sender, 0, start).lost for each, sender, start in zip(receivers, senders, starts, strict=True)
        )
        for sender, receiver, start in zip(senders, receivers, starts, strict=True):
            assert_exactly_once(sender, [receiver], start)
            assert not receiver.delivery(sender).duplicated
        assert emulation.api.get("statistics")["updates"]["reroute"] == 1


def test_order_over_a_delayed_link(ovs, tmp_path):
    """Weights swing the trees between a way with 100 ms of delay and one with none."""
    kept, moved, in_rtp = GROUPS[:3]
    video.make_clip(clip := tmp_path / "clip.ts", 5, bits_per_second=2_000_000)
    with EmulatedNetwork(ring(4), ["s1", "s3"]) as network:
        delay_link(network, "s1", "s2", 100)
        with controlling(network, algorithm="spt", keep_order=kept, slot=0.05, drain_time=0.3) as controller:
            source, viewer = network.hosts_as_given()
            controller.api.request("PUT", "links", {"a": 1, "b": 2, "weight": 0.5})
            receivers = [set_up_tree(controller, source, [viewer], group)[0][0] for group in (kept, moved, in_rtp)]
            recording = viewer.join(in_rtp, record=tmp_path / "copy.ts", rtp=True)
            numbers = []
            viewer.join(in_rtp, sink=lambda datagram: numbers.append(int.from_bytes(datagram[2:4], "big")))
            senders = [source.send(group, rate=300, count=9000, size=200) for group in (kept, moved)]
            streaming, swings = video.stream(source, clip, in_rtp, rtp=True), 0
            while streaming.poll() is None:
                controller.api.request("PUT", "links", {"a": 1, "b": 2, "weight": (5, 0.5)[swings % 2]})
                swings += 1
                time.sleep(0.23)
            assert not streaming.communicate()[1]
            recording.wait_quiet()
            recording.leave()
            for sender, receiver in zip(senders, receivers, strict=False):
                assert_exactly_once(sender, [receiver])
            overtaken = [len(receiver.overtaken(sender)) for sender, receiver in zip(senders, receivers, strict=False)]
            late = sum((after - before) % 0x10000 > 0x8000 for before, after in pairwise(numbers))
            print(f"{swings} swings; overtaken with and without keep_order: {overtaken}; steps back in RTP: {late}")
            assert overtaken[0] == 0 < overtaken[1]
            assert late
    assert video.judge(video.decode_source(clip), video.decode(tmp_path / "copy.ts")).whole
