"""Mininet's prompt, with commands for multicast."""

import contextlib
import functools
import shlex
import subprocess
from collections.abc import Callable
from typing import Any

from mininet.cli import CLI

from obsta_ryu.base.groups import looks_like_group
from obsta_ryu.emulation import video
from obsta_ryu.emulation.api import Emulation
from obsta_ryu.emulation.host import Host, check_group
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.traffic import Receiver
from obsta_ryu.errors import InputError, ObstaError, UnavailableError
from obsta_ryu.machine import processes
from obsta_ryu.terminal.output import print_table
from obsta_ryu.web.text import print_cluster

Command = Callable[["Prompt", list[str], str], None]


def _is_address(word: str) -> bool:
    return looks_like_group(word) or (word.count(".") == 3 and word[0].isdigit()) or "::" in word


def _command(function: Command) -> Callable[["Prompt", str], None]:
    """Make a command of a method, which gets the line's group and its other words. Errors print as one line."""

    @functools.wraps(function)
    def run(prompt: "Prompt", line: str) -> None:
        try:
            words = shlex.split(line)
            named = next(filter(_is_address, words), GROUP)
            function(prompt, [word for word in words if word != named], check_group(named))
        except (ObstaError, ValueError, OSError) as error:
            print(f"error: {error}")

    return run


def _two_switches(names: list[str]) -> tuple[str, str]:
    if len(names) != 2:
        raise InputError("name the two switches of a link")
    return names[0], names[1]


def _member(words: list[str]) -> tuple[str, int]:
    if not (len(words) == 2 and words[1].isdecimal()):
        raise InputError("name a host on a bond, and one of the bond's ports on the switch, as in `h5 2`")
    return words[0], int(words[1])


def _no_words(words: list[str]) -> None:
    if words:
        raise InputError(f"this command is for the controller, and takes no {words[0]!r}")


class Prompt(CLI):  # type: ignore[misc]
    """The interactive prompt. As with Mininet's `CLI(net)`, making one runs it until the user exits."""

    prompt = "obsta> "

    def __init__(self, emulation: Emulation) -> None:
        self._emulation = emulation
        self._members: dict[tuple[Host, str], Receiver] = {}
        self._streams: dict[tuple[Host, str], subprocess.Popen[Any]] = {}
        self._clips = 0
        with contextlib.suppress(UnavailableError):
            for host in emulation.hosts:
                host.interface_in(0, ipv6=True)  # for the user's own programs
        if hosts := emulation.hosts:
            print(f"Try `join {hosts[-1]}`, `stream {hosts[0]}`, `tree` and `received`. `help` lists every command.")
        super().__init__(emulation.mininet)

    def onecmd(self, line: str) -> Any:
        """Run a command: Mininet's in the network's namespace, and ours outside, to reach the user's controller."""
        if hasattr(getattr(self, f"do_{self.parseline(line)[0]}", None), "__wrapped__"):
            return super().onecmd(line)
        with self._emulation.entered():
            return super().onecmd(line)

    def _hosts(self, names: list[str]) -> list[Host]:
        if not names:
            raise InputError("name a host, as hN or by its switch's name or label")
        return list(map(self._emulation.host, names))

    @_command
    def do_join(self, names: list[str], group: str) -> None:
        """join HOST... [GROUP]: have the host's kernel join 239.1.1.1, or a group like ff15::1 or vlan10:239.1.1.1."""
        for host in self._hosts(names):
            if (key := (host, host.group_name(group))) not in self._members:
                self._members[key] = host.join(group)

    @_command
    def do_leave(self, names: list[str], group: str) -> None:
        """leave HOST... [GROUP]: undo join."""
        for host in self._hosts(names):
            if (key := (host, host.group_name(group))) not in self._members:
                raise InputError(f"{host} has not joined {group}")
            self._members.pop(key).leave()

    @_command
    def do_stream(self, words: list[str], group: str) -> None:
        """stream HOST [GROUP] [FILE]: send a video's first minute, or a test pattern, in a loop to port 5004."""
        (host,), file = self._hosts(words[:1]), words[1] if words[1:] else None
        if (key := (host, host.group_name(group))) in self._streams:
            raise InputError(f"{host} is streaming to {group} already")
        self._clips += 1
        clip = self._emulation.folder / f"clip{self._clips}.ts"
        video.make_clip(clip, 60 if file else 5, file)
        self._streams[key] = video.stream(host, clip, group, loop=True)

    @_command
    def do_stop(self, names: list[str], group: str) -> None:
        """stop HOST... [GROUP]: undo stream."""
        for host in self._hosts(names):
            if (key := (host, host.group_name(group))) not in self._streams:
                raise InputError(f"{host} is not streaming to {group}")
            processes.end(self._streams.pop(key))

    @_command
    def do_cut(self, names: list[str], group: str) -> None:
        """cut SWITCH SWITCH: have their link lose every frame, while its ports stay up."""
        self._emulation.fail_link(*_two_switches(names), silent=True)

    @_command
    def do_mend(self, names: list[str], group: str) -> None:
        """mend SWITCH SWITCH: undo cut."""
        self._emulation.restore_link(*_two_switches(names))

    @_command
    def do_fail(self, words: list[str], group: str) -> None:
        """fail HOST PORT [silent]: pull a cable of the host's bond, or with `silent` have it lose every frame."""
        silent = words[2:] == ["silent"]
        self._emulation.fail_member(*_member(words[:2] if silent else words), silent=silent)

    @_command
    def do_restore(self, words: list[str], group: str) -> None:
        """restore HOST PORT: undo fail."""
        self._emulation.restore_member(*_member(words))

    @_command
    def do_kill(self, words: list[str], group: str) -> None:
        """kill: end the controller with SIGKILL; with --standby, the one that leads."""
        _no_words(words)
        self._emulation.stop_controller()

    @_command
    def do_revive(self, words: list[str], group: str) -> None:
        """revive: undo kill."""
        _no_words(words)
        self._emulation.start_controller()

    @_command
    def do_cluster(self, words: list[str], group: str) -> None:
        """cluster: show which controller leads."""
        print_cluster(self._emulation.api.get("cluster"))

    @_command
    def do_tree(self, words: list[str], group: str) -> None:
        """tree [GROUP]: show a group's trees."""
        self._emulation.print_trees(group)

    @_command
    def do_received(self, words: list[str], group: str) -> None:
        """received: count the datagrams that each joined host has had on port 5004."""
        print_table(["host", "group", "datagrams"], [(*key, each.datagrams) for key, each in self._members.items()])

    @_command
    def do_log(self, words: list[str], group: str) -> None:
        """log: the controller's last lines."""
        print(*self._emulation.log().splitlines()[-20:], sep="\n")
