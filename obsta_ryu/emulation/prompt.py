"""Mininet's prompt, with commands for multicast."""

import functools
import ipaddress
import shlex
import subprocess
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

from mininet.cli import CLI

from obsta_ryu.datasets import find_node
from obsta_ryu.emulation import video
from obsta_ryu.emulation.controller import ControllerProcess, Observer
from obsta_ryu.emulation.host import Host
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.traffic import Receiver
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine import processes
from obsta_ryu.terminal.output import print_table
from obsta_ryu.web.text import print_trees

Command = Callable[["Prompt", list[str], str], None]


def _command(function: Command) -> Callable[["Prompt", str], None]:
    """Splits the line into a group, wherever it stands, and the other words. Prints errors in one line."""

    @functools.wraps(function)
    def run(prompt: "Prompt", line: str) -> None:
        try:
            words = shlex.split(line)
            group = next((word for word in words if word.count(".") == 3 and word[0].isdigit()), GROUP)
            if not ipaddress.IPv4Address(group).is_multicast:
                raise InputError(f"{group} is not a multicast group")
            function(prompt, [word for word in words if word != group], group)
        except (ObstaError, ValueError, OSError) as error:
            print(f"error: {error}")

    return run


class Prompt(CLI):  # type: ignore[misc]
    prompt = "obsta> "

    def __init__(self, controller: Observer) -> None:
        self._controller = controller
        self._network = controller.network
        self._members: dict[tuple[Host, str], Receiver] = {}
        self._datagrams: Counter[tuple[Host, str]] = Counter()
        self._streams: dict[tuple[Host, str], subprocess.Popen[Any]] = {}
        self._clips = 0
        first, *_, last = [*self._network.hosts] * 2
        print(f"Try `join {last}`, `stream {first}`, `tree` and `received`. `help` lists every command.")
        super().__init__(self._network.mininet)

    def onecmd(self, line: str) -> Any:
        """Mininet's own commands run beside the switches. Ours may have to reach the user's controller."""
        if hasattr(getattr(self, f"do_{self.parseline(line)[0]}", None), "__wrapped__"):
            return super().onecmd(line)
        with self._network.entered():
            return super().onecmd(line)

    def _hosts(self, names: list[str]) -> list[Host]:
        network = self._network
        if not names:
            raise InputError("name a host, as hN or by its switch's name or label")
        return [network.hosts.get(name) or network.host(self._node(name)) for name in names]

    def _node(self, name: str) -> Hashable:
        """By its id or label in the topology, or else by the name of its switch."""
        try:
            return find_node(self._network.graph, name)
        except InputError:
            for node, bridge in self._network.bridges.items():
                if bridge == name:
                    return node
            raise

    @_command
    def do_join(self, names: list[str], group: str) -> None:
        """join HOST... [GROUP]: join a group (239.1.1.1), by the host's own IGMP."""
        for host in self._hosts(names):
            if (key := (host, group)) not in self._members:
                self._members[key] = host.join(group, sink=functools.partial(self._count, key))

    def _count(self, key: tuple[Host, str], datagram: bytes) -> None:
        self._datagrams[key] += 1

    @_command
    def do_leave(self, names: list[str], group: str) -> None:
        """leave HOST... [GROUP]: undo join."""
        for host in self._hosts(names):
            if (host, group) not in self._members:
                raise InputError(f"{host} has not joined {group}")
            self._members.pop((host, group)).leave()

    @_command
    def do_stream(self, words: list[str], group: str) -> None:
        """stream HOST [GROUP] [FILE]: send a video's first minute, or a test pattern, in a loop to port 5004."""
        (host,), file = self._hosts(words[:1]), words[1] if words[1:] else None
        if (host, group) in self._streams:
            raise InputError(f"{host} is streaming to {group} already")
        self._clips += 1
        clip = self._network.folder / f"clip{self._clips}.ts"
        video.make_clip(clip, 60 if file else 5, file)
        self._streams[host, group] = video.stream(host, clip, group, loop=True)

    @_command
    def do_stop(self, names: list[str], group: str) -> None:
        """stop HOST... [GROUP]: undo stream."""
        for host in self._hosts(names):
            if (host, group) not in self._streams:
                raise InputError(f"{host} is not streaming to {group}")
            processes.end(self._streams.pop((host, group)))

    @_command
    def do_tree(self, words: list[str], group: str) -> None:
        """tree [GROUP]: show a group's trees."""
        print_trees(self._controller.api, group)

    @_command
    def do_received(self, words: list[str], group: str) -> None:
        """received: count the datagrams that each joined host has had on port 5004."""
        print_table(["host", "group", "datagrams"], [(*key, self._datagrams[key]) for key in self._members])

    @_command
    def do_log(self, words: list[str], group: str) -> None:
        """log: the controller's last lines."""
        if not isinstance(self._controller, ControllerProcess):
            raise InputError("the controller is yours, and so is its log")
        print(*self._controller.log().splitlines()[-20:], sep="\n")
