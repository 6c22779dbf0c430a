"""Read config files and flags, and make a controller from them."""

import configparser
import difflib
import logging
import re
import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import networkx as nx

from obsta_ryu.control.controller import Controller
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.settings import describe, parse_settings
from obsta_ryu.datasets import load_topology
from obsta_ryu.datasets.recording import check_folder
from obsta_ryu.datasets.switches import announced_ids
from obsta_ryu.datasets.text import Text
from obsta_ryu.errors import InputError
from obsta_ryu.openflow.config_files import read_ini

SECTION = "obsta"
QUOTES = ("''", '""', "\u201c\u201d", "\u2018\u2019", "\u201e\u201c")  # word processors make them curly

log = logging.getLogger("obsta")


def read_config(path: str, for_framework: dict[str, str] | None = None) -> dict[str, str]:
    """The `[obsta]` section of a config file. `[DEFAULT]` is Ryu's, and is only added to `for_framework`."""
    text = read_ini(path)
    parser = configparser.ConfigParser(interpolation=None, default_section="")
    try:
        parser.read_string(text.content, path)
    except configparser.Error as error:
        raise InputError(" ".join(str(error).split())[:400]) from None
    texts: dict[str, str] = {}
    for section in parser.sections():
        items = {name.replace("-", "_"): value for name, value in parser.items(section)}
        if section.lower() == SECTION:
            for name in sorted(items.keys() & texts.keys()):
                text.warn(None, f"{name} is set twice, and the later value counts")
            texts |= {name: _value(text, name, value) for name, value in items.items()}
            continue
        if section == "DEFAULT" and for_framework is not None:
            for_framework |= items
        for name in sorted(items.keys() & describe().keys()):
            cause = f"{name} belongs in the section [{SECTION}], not [{section}]"
            if section == "DEFAULT" or difflib.get_close_matches(section.lower(), [SECTION]):
                raise text.error(None, cause)
            text.warn(None, f"if it is meant for this app, {cause}")
    return texts


def _value(text: Text, name: str, written: str) -> str:
    """A value without its comments and quotes. Warns if a list's comment looks like an item after a semicolon."""
    lines, is_list = [], name in describe() and isinstance(describe()[name].default, tuple)
    for line in written.split("\n"):
        value, *comment = re.split(r"(?:^|\s)([#;])", line, maxsplit=1)
        if is_list and comment[:1] == [";"] and re.match(r"\s*\S*[=:@/.]\s*\w", comment[1]):
            text.warn(None, f"{name}: {comment[1].strip()!r} is a comment, since only commas separate a list")
        lines.append(value.strip())
    value = "\n".join(lines).strip()
    return value[1:-1] if len(value) > 1 and value[0] + value[-1] in QUOTES else value


def load_inventory(topology: str) -> Inventory:
    try:
        graph = load_topology(topology)
        dpids = announced_ids(graph)
    except InputError as error:
        raise InputError(f"topology: {error}") from None
    graph.remove_nodes_from(graph.nodes - dpids.keys())  # its hosts
    nx.set_node_attributes(graph, {node: node for node in graph}, "name")
    return Inventory(nx.relabel_nodes(graph, dpids))


class Configuration(NamedTuple):
    """The settings as text. A later file takes precedence over an earlier one, and a flag over both."""

    files: Sequence[str]
    flags: Mapping[str, str]
    written: dict[str, str]  # in the files
    for_framework: dict[str, str]

    @classmethod
    def read(cls, files: Sequence[str] = (), flags: Mapping[str, str] | None = None) -> "Configuration":
        for_framework: dict[str, str] = {}
        written = {name: text for path in files for name, text in read_config(path, for_framework).items()}
        return cls(files, flags or {}, written, for_framework)

    def make_controller(self) -> Controller:
        """A new core with these settings. Raises `InputError` for a bad one."""
        try:
            settings = parse_settings({**self.written, **self.flags})
            inventory = load_inventory(settings.topology) if settings.topology else Inventory()
            controller = Controller(settings, inventory, secrets.token_bytes(32))
            if settings.record_trace:
                check_folder(settings.record_trace)
        except InputError as error:
            where = f" in {', '.join(self.files)}" if self.files and not self.flags else ""
            raise InputError(f"bad setting{where}: {error}") from None
        for doubt in inventory.doubts:
            log.warning("%s", doubt)
        return controller
