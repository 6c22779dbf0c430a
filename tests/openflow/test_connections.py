"""The real process, on each framework, against switches that behave as Open vSwitch does not."""

import itertools
import os
import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.web.client import Client
from tests.model import frames
from tests.openflow.stand_in import (
    ECHO_REQUEST,
    FLOW_MOD,
    GROUP_DESC,
    GROUP_MOD,
    MULTIPART_REQUEST,
    PACKET_IN,
    PACKET_OUT,
    SET_CONFIG,
    StandIn,
)

DPIDS = itertools.count(1)


class Process:
    def __init__(self, framework, folder):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.log = folder / "log"
        self.api = Client(Endpoint(str(folder / "api"), None))
        flags = f"--listen-host=127.0.0.1 --listen-port={self.port} --api={self.api.address} --algorithm=spt"
        flags += " --probe-interval=0.2 --barrier-timeout=1 --audit-interval=3600"
        environment = os.environ | {"OBSTA_FRAMEWORK": framework}
        with self.log.open("w") as log:
            command = [sys.executable, "-m", "obsta_ryu", "controller", *flags.split()]
            self.process = subprocess.Popen(command, stderr=log, env=environment)

    def listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def expect(self, text, count=1):
        wait_until(lambda: self.log.read_text().count(text) >= count, f"{text!r} in the log", 20)

    def switch(self, dpid):
        return next(each for each in self.api.get("topology")["switches"] if each["dpid"] == dpid)


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def controller(request, tmp_path_factory):
    controller = Process(request.param, tmp_path_factory.mktemp("controller"))
    try:
        wait_until(controller.listens, "the controller")
        yield controller
    finally:
        controller.process.kill()
        controller.process.wait()
    assert "Traceback" not in controller.log.read_text()


@pytest.fixture
def dpid():
    return next(DPIDS)


def test_whole_frames_are_asked_for_and_no_xid_is_used_twice(controller, dpid):
    with StandIn(controller.port, dpid) as switch:
        controller.expect(f"switch s{dpid} is ready")
        assert [body for kind, _, body in switch.received if kind == SET_CONFIG] == [b"\0\0\xff\xff"]
        xids = [xid for _, xid, _ in switch.received]
        assert len(xids) == len(set(xids))


def test_a_new_streams_rules_do_not_wait_behind_its_packets(controller, dpid):
    group = f"239.5.5.{dpid}"
    with StandIn(controller.port, dpid) as switch:
        controller.expect(f"switch s{dpid} is ready")
        switch.packet_in(2, frames.report("10.0.0.2", frames.TO_EXCLUDE, [group]))
        wait_until(lambda: controller.api.get("groups", group=group), "the join", 10)
        packet = frames.data("10.0.0.1", group, 0)
        switch.packet_in(1, packet, count=300)

        def answers():
            return [kind for kind, _, body in switch.received if kind == GROUP_MOD or body.endswith(packet[12:])]

        wait_until(lambda: len(answers()) == 301, "every packet to be relayed", 10)
        assert answers().index(GROUP_MOD) == 1


def test_an_experimenter_error_refuses_a_flow(controller, dpid):
    def script(switch, kind, xid, body):
        return kind == FLOW_MOD and switch.refuse(struct.pack("!HHI", 0xFFFF, 7, 0x2320), kind, xid, body)

    with StandIn(controller.port, dpid, script=script):
        controller.expect(f"switch s{dpid} refused a flow (error 7 of experimenter 0x00002320)")
        controller.expect(f"switch s{dpid} is ready")
        wait_until(lambda: controller.switch(dpid)["flows"] == 0, "no flow to count as installed", 10)


def test_other_refusals_are_logged_but_not_those_of_other_apps(controller, dpid):
    def script(switch, kind, xid, body):
        if kind == PACKET_OUT:
            return switch.refuse(struct.pack("!HH", 1, 5), kind, xid, body)
        if kind == MULTIPART_REQUEST and body[1] == GROUP_DESC:
            switch.refuse(struct.pack("!HH", 1, 0), FLOW_MOD, (switch.received[0][1] + 50) % 2**32, body)
            return switch.refuse(struct.pack("!HH", 1, 2), kind, xid, body)
        return False

    with StandIn(controller.port, dpid, script=script):
        controller.expect(f"switch s{dpid} refused a request for its tables or counters (OFPBRC_BAD_MULTIPART(2))")
        controller.expect(f"switch s{dpid} refused a packet-out (OFPBRC_EPERM(5))")
        assert "BAD_VERSION" not in controller.log.read_text()


def test_a_request_that_is_never_answered(controller, dpid):
    def script(switch, kind, xid, body):
        return kind == MULTIPART_REQUEST and body[1] == GROUP_DESC

    with StandIn(controller.port, dpid, script=script):
        controller.expect(f"switch s{dpid} does not answer a request for its tables")


def test_an_auxiliary_connection_leaves_the_main_one_and_its_packet_ins_count(controller, dpid):
    with StandIn(controller.port, dpid) as main:
        controller.expect(f"switch s{dpid} is ready")
        with StandIn(controller.port, dpid, auxiliary_id=1) as auxiliary:
            controller.expect(f"switch s{dpid} has opened auxiliary connection 1")
            auxiliary.packet_in(1, frames.report("10.0.0.1", frames.TO_EXCLUDE, ["239.4.4.4"]))
            wait_until(lambda: controller.api.get("groups", group="239.4.4.4"), "the join", 10)
        assert FLOW_MOD not in [kind for kind, *_ in auxiliary.received]
        assert (main.closed, controller.switch(dpid)["state"]) == (False, "ready")


def test_a_second_switch_with_one_id_waits_for_the_first_to_go(controller, dpid):
    with StandIn(controller.port, dpid) as first:
        controller.expect(f"switch s{dpid} is ready")
        second = StandIn(controller.port, dpid)
        controller.expect(f"two switches have the datapath id {dpid:#x}")
        assert not first.closed
        assert FLOW_MOD not in [kind for kind, *_ in second.received]
    with second:
        controller.expect(f"switch s{dpid} is ready", 2)


def test_a_switch_that_reconnects_replaces_its_dead_connection(controller, dpid):
    with StandIn(controller.port, dpid) as old:
        controller.expect(f"switch s{dpid} is ready")
        old.script = lambda *_: True
        with StandIn(controller.port, dpid):
            controller.expect(f"switch s{dpid} is ready", 2)
    assert f"switch s{dpid} is connected already" not in controller.log.read_text()


def test_closed_connections_leave_no_thread_and_are_not_taken_for_stalls(controller, dpid):
    def threads():
        return len(list(Path(f"/proc/{controller.process.pid}/task").iterdir()))

    before = threads()
    with StandIn(controller.port, dpid):
        controller.expect(f"switch s{dpid} is ready")
    for _ in range(30):
        with socket.create_connection(("127.0.0.1", controller.port)) as health_check:
            health_check.recv(8)
    controller.expect(f"switch s{dpid} has lost its connection")
    wait_until(lambda: threads() <= before, "the threads to end", 10)


def test_a_malformed_message_is_counted_and_the_connection_goes_on(controller, dpid):
    with StandIn(controller.port, dpid) as switch:
        controller.expect(f"switch s{dpid} is ready")
        switch.send(PACKET_IN, 0, b"short")
        controller.expect(f"switch s{dpid} sent a malformed OpenFlow message of type 10")
        switch.packet_in(1, frames.data("10.0.0.1", f"239.7.7.{dpid}", 0))
        controller.expect(f"239.7.7.{dpid}) new source")


def test_messages_may_arrive_in_pieces_and_among_the_frameworks(controller, dpid):
    with StandIn(controller.port, dpid) as switch:
        controller.expect(f"switch s{dpid} is ready")
        switch.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        data = b""
        for number in range(20):
            frame = frames.data(f"10.0.0.{number + 1}", f"239.7.8.{dpid}", 0)
            fields = struct.pack("!HHIQII2x", 1, 24, 0x80000408, 7, 0x80000004, 1)  # metadata, and then the port
            body = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 0, 0) + fields + frame
            data += struct.pack("!BBHI", 4, PACKET_IN, 8 + len(body), 0) + body
            data += struct.pack("!BBHI", 4, ECHO_REQUEST, 8, number)
        switch.trickle(data, 7)
        controller.expect(f"239.7.8.{dpid}) new source", 20)
        assert [xid for kind, xid, _ in switch.received if kind == ECHO_REQUEST + 1] == list(range(20))
