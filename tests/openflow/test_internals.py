"""The real process, on a framework whose internals are not as we know them or that fails for one switch."""

import contextlib
import os
import socket
import sys

import pytest

from obsta_ryu.machine import processes
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.openflow import internals
from tests.model import frames
from tests.openflow.stand_in import GROUP_MOD, StandIn

# A later release, in which the private names of the framework are others
RENAMED = r"""
import importlib.machinery, re
def get_code(loader, name, plain=importlib.machinery.SourceFileLoader.get_code):
    if not name.endswith((".controller.controller", ".base.app_manager")):
        return plain(loader, name)
    pattern = r"\b(_recv_loop|send_q|_send_q_sem|_send_event|(?<=self\.)events)\b"
    return compile(re.sub(pattern, r"\1_2", loader.get_source(name)), loader.path, "exec")
importlib.machinery.SourceFileLoader.get_code = get_code
"""
# Bugs that a certain frame sets off
FRAGILE = """
from obsta_ryu.app import Obsta
from obsta_ryu.openflow.shortcut import Shortcut
def fragile(method, poison):
    def call(self, first, *rest):
        if poison in repr(first):
            raise RuntimeError(poison)
        return method(self, first, *rest)
    return call
Shortcut.sort, Obsta._deliver = fragile(Shortcut.sort, "unsortable"), fragile(Obsta._deliver, "undeliverable")
"""


@contextlib.contextmanager
def running(framework, before, log):
    """Gives a function that connects a switch."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = f"controller --listen-host=127.0.0.1 --listen-port={port} --api=off --algorithm=spt"
    command = [sys.executable, "-c", f"{before}\nfrom obsta_ryu.cli.main import main\nmain()", *flags.split()]
    with log.open("w") as output, contextlib.ExitStack() as stack:
        process = processes.spawn(command, stderr=output, env=os.environ | {"OBSTA_FRAMEWORK": framework})
        stack.callback(lambda: print(log.read_text()))
        stack.callback(processes.end, process)

        def call(dpid):
            assert process.poll() is None
            with contextlib.suppress(ConnectionRefusedError):
                return stack.enter_context(StandIn(port, dpid))
            return None

        def connect(dpid):
            switch = wait_until(lambda: call(dpid), "the controller")
            wait_until(lambda: f"switch s{dpid} is ready" in log.read_text(), "the switch to be ready", 20)
            return switch

        yield connect


def serves_a_stream(switch):
    switch.packet_in(2, frames.report("10.0.0.2", frames.TO_EXCLUDE, ["239.1.1.1"]))
    switch.packet_in(1, frames.data("10.0.0.1", "239.1.1.1", 0))
    return wait_until(lambda: any(kind == GROUP_MOD for kind, *_ in switch.received), "the stream's rules", 10)


def test_the_installed_framework_is_as_we_know_it():
    assert internals.present(*internals.PARTS)


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_a_framework_with_other_internals_is_used_by_its_public_way(framework, tmp_path):
    with running(framework, RENAMED, log := tmp_path / "log") as connect:
        assert serves_a_stream(connect(1))
    assert "Traceback" not in log.read_text()
    assert log.read_text().count("does not have Datapath._recv_loop as we know it: messages take the framework's") == 1


def test_an_exception_in_the_shared_reader_ends_one_connection(tmp_path):
    with running("ryu", FRAGILE, log := tmp_path / "log") as connect:
        bystander = connect(1)
        for dpid, poison in enumerate(("unsortable", "undeliverable"), 2):
            victim = connect(dpid)
            victim.packet_in(1, poison.encode() * 6)
            wait_until(lambda switch=victim: switch.closed, "its connection to be closed", 10)
            assert f"RuntimeError: {poison}" in log.read_text()
        assert serves_a_stream(bystander)
