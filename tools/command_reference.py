"""Write the manual's reference of the commands, from the argument parser.

python -m tools.command_reference

It reads the parser's fields. argparse's own help is not used, since that depends on the terminal's width and on the
version of Python.
"""

import argparse
import math
import re
from collections.abc import Iterator
from pathlib import Path

from obsta_ryu.cli.main import build_parser

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "commands.md"
INTRODUCTION = """\
# Commands

<!-- Made by `python -m tools.command_reference`. Change the commands' help texts, not this file. -->

This page lists every command of `obsta`. In a clone, write `./run` for `obsta`. `obsta COMMAND --help` shows the same
in a terminal, and `obsta --version` prints the version.

A command exits with 0 for success, 1 for a failed run or check, and 2 for bad usage or input."""
SETTINGS = """\
Every [setting](settings.md) is also a flag, with hyphens for its underscores: `stability_threshold` is
`--stability-threshold VALUE`. For a setting that is true or false, the flag alone means true."""


def render() -> str:
    """Return the page."""
    commands = list(_commands(build_parser()))
    index = [
        (f"[`{command.prog}`](#{command.prog.replace(' ', '-')})", _escape(command.description or ""))
        for command in commands
    ]
    parts = [INTRODUCTION, _table("command", "what it does", index)]
    for command in commands:
        parts += _section(command)
    return "\n\n".join(parts) + "\n"


def _commands(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    """Yield the subcommands of a parser in alphabetical order, each followed by its own."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name in sorted(action.choices):
                yield action.choices[name]
                yield from _commands(action.choices[name])


def _section(command: argparse.ArgumentParser) -> Iterator[str]:
    """Yield the paragraphs for one command. The flags that are settings are left to the page of the settings."""
    settings = [each for group in command._action_groups if group.title == "settings" for each in group._group_actions]
    arguments = [
        action
        for action in command._actions
        if not isinstance(action, argparse._HelpAction | argparse._SubParsersAction)
        and action.help != argparse.SUPPRESS
        and action not in settings
    ]
    arguments.sort(key=lambda action: bool(action.option_strings))
    yield f"{'#' * len(command.prog.split())} {command.prog}"
    yield _escape(command.description or "")
    yield f"```text\n{_synopsis(command, arguments)}\n```"
    if arguments:
        yield _table("argument", "meaning", [(f"`{_usage(action)}`", _meaning(action)) for action in arguments])
    if settings:
        yield SETTINGS
    if examples := [line.strip() for line in (command.epilog or "").splitlines()[1:]]:
        yield "For example:"
        yield "\n".join(["```text", *examples, "```"])


def _synopsis(command: argparse.ArgumentParser, arguments: list[argparse.Action]) -> str:
    words = [command.prog, *(_usage(action) for action in arguments if not action.option_strings)]
    if any(action.option_strings for action in arguments):
        words.append("[FLAGS]")
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction) and action.required:
            words.append("COMMAND")
    return " ".join(words)


def _usage(action: argparse.Action) -> str:
    """Return an argument as it is typed, such as `[GROUP]` or `-o, --output FILE`."""
    name = str(action.metavar or action.dest.upper())
    value = {0: "", "?": f"[{name}]", "+": f"{name}...", "*": f"[{name}...]"}.get(action.nargs, name)
    return f"{', '.join(action.option_strings)} {value}".strip()


def _meaning(action: argparse.Action) -> str:
    """Return an argument's help, with its choices, and with its default if the help does not give it."""
    text = (action.help or "") % vars(action)
    parts = [_escape(text)] if text else []
    if action.choices:
        parts.insert(0, "one of " + ", ".join(f"`{choice}`" for choice in action.choices))
    if "default" not in text and action.nargs != 0 and action.default not in (None, [], math.inf):
        parts.append(f"default: {action.default}")
    return "; ".join(parts)


def _escape(text: str) -> str:
    """Keep Markdown from reading a help text as markup."""
    return re.sub(r"[|*]", r"\\\g<0>", text).replace("<", "&lt;")


def _table(left: str, right: str, rows: list[tuple[str, str]]) -> str:
    return "\n".join([f"| {left} | {right} |", "|---|---|", *(f"| {a} | {b} |" for a, b in rows)])


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
