"""A controller process under load from stand-in switches on loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.load_generator import LoadGenerator
from obsta_ryu.control.settings import Settings
from obsta_ryu.routing.algorithms import is_compiled
from obsta_ryu.startup.configuration import load_inventory

SIZE = 10  # receivers per group
WINDOW = 100  # changes under way at once, when finding the most that the controller sustains


class Bench:
    def __init__(self, generator, pid):
        self.generator = generator
        self.pid = pid
        self.process = Path(f"/proc/{pid}")
        self.groups = []

    def pause(self):
        os.kill(self.pid, signal.SIGSTOP)

    @contextmanager
    def resumed(self):
        os.kill(self.pid, signal.SIGCONT)
        yield
        self.pause()

    def cpu_seconds(self):
        fields = (self.process / "stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def megabytes(self):
        return int((self.process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6

    def settle(self):
        """Wait until every change is committed, and the replaced rules have gone."""
        generator = self.generator
        generator.run_until(lambda: not generator.pending, "changes were not committed")
        generator.run_for(Settings().drain_time + 0.3)

    def wait_quiet(self):
        flows = 0
        while flows != (flows := self.generator.rules()["flows"]):
            self.generator.run_for(1)

    def grow(self, count):
        generator = self.generator
        while len(self.groups) < count:
            added = [generator.add_group(SIZE) for _ in range(min(50, count - len(self.groups)))]
            generator.run_for(0.05)
            for group in added:
                generator.start_source(group)
            generator.run_until(lambda: not generator.pending, "trees were not built")
            self.groups += added
        self.settle()

    def _change(self):
        while (group := self.generator.random.choice(self.groups)) in self.generator.pending:
            pass
        return self.generator.change(group, SIZE)

    def saturate(self, count):
        """Keep a window of changes full. Returns the changes a second, and the controller's processor time for each."""
        generator, started, used = self.generator, time.monotonic(), self.cpu_seconds()
        window = min(WINDOW, len(self.groups) // 2)
        for _ in range(count):
            generator.run_until(lambda: len(generator.pending) < window, "changes were not committed")
            self._change()
        generator.run_until(lambda: not generator.pending, "changes were not committed")
        return count / (time.monotonic() - started), (self.cpu_seconds() - used) / count

    def latencies(self, rate, seconds):
        """The times from report to last barrier, with changes arriving at random whatever the controller does."""
        generator, changes, due = self.generator, [], time.monotonic()
        for _ in range(int(rate * seconds)):
            due += generator.random.expovariate(rate)
            while (wait := due - time.monotonic()) > 0 or len(generator.pending) == len(self.groups):
                generator.poll(max(wait, 0))
            changes.append(self._change())
            changes[-1].reported = due
        self.settle()
        return [change.last_barrier - change.reported for change in changes]

    def share_of_core(self, seconds):
        used = self.cpu_seconds()
        self.generator.run_for(seconds)
        return (self.cpu_seconds() - used) / seconds


@contextmanager
def connected(graph, command, **options):
    """Start a process, and connect the stand-in switches to it. `command(port)` gives Python's arguments."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    process, deadline = subprocess.Popen([sys.executable, *command(port)], **options), time.monotonic() + 60
    try:
        while True:
            try:
                generator = LoadGenerator(graph, port)
                break
            except ConnectionRefusedError:
                if process.poll() is not None or time.monotonic() > deadline:
                    raise
                time.sleep(0.1)
        with closing(generator):
            yield Bench(generator, process.pid)
    finally:
        process.kill()
        process.wait()


@contextmanager
def bench(topology, algorithm, *flags, folder=None):
    """The controller of this clone or of `folder`, once it has found the network and loaded its kernels."""

    def command(port):
        listen = ["--listen-host=127.0.0.1", f"--listen-port={port}", "--api=off"]
        prompt = "--query-response-interval=0.1"  # no leave is immediate until the first query has been answered
        settings = [prompt, "--topology", topology, f"--algorithm={algorithm}", *flags]
        return ["-m", "obsta_ryu", "controller", *listen, *settings]

    graph = load_inventory(topology).graph
    with tempfile.NamedTemporaryFile() as log, connected(graph, command, stderr=log, cwd=folder) as it:
        generator = it.generator
        generator.run_until(lambda: generator.link_ends() == 2 * graph.number_of_edges(), "links were not discovered")
        while is_compiled(algorithm) and b"compiled kernels" not in Path(log.name).read_bytes():
            generator.run_for(0.2)
        it.wait_quiet()  # until the flood is in place too
        yield it
