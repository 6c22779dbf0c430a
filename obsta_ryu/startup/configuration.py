"""From config files and flags to a controller."""

import configparser
import difflib
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

import networkx as nx

from obsta_ryu.control.atlas import Atlas
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.settings import describe, parse_settings
from obsta_ryu.datasets import datapath_ids, load_topology
from obsta_ryu.errors import InputError

SECTION = "obsta"


def read_config(path: str) -> dict[str, str]:
    """The `[obsta]` section of a config file. `[DEFAULT]` is Ryu's, and nothing is inherited from it."""
    parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"), default_section="")
    try:
        parser.read_string(Path(path).read_text(encoding="utf-8-sig"), path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: save it as UTF-8") from None
    except configparser.Error as error:
        raise InputError(" ".join(str(error).split())) from None
    texts = {}
    for section in parser.sections():
        items = {name.replace("-", "_"): _unquote(text) for name, text in parser.items(section)}
        if section.strip().lower() == SECTION:
            texts.update(items)
        elif section == "DEFAULT" or difflib.get_close_matches(section.lower(), [SECTION]):
            for name in sorted(items.keys() & describe().keys()):
                raise InputError(f"{path}: {name} belongs in the section [{SECTION}], not [{section}]")
    return texts


def _unquote(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def load_atlas(topology: str) -> Atlas:
    try:
        graph = load_topology(topology)
        dpids = datapath_ids(graph)
    except InputError as error:
        raise InputError(f"topology: {error}") from None
    nx.set_node_attributes(graph, {node: node for node in graph}, "name")
    return Atlas(nx.relabel_nodes(graph, dpids))


def make_controller(config_files: Sequence[str] = (), flags: Mapping[str, str] | None = None) -> Controller:
    """A later file overrides an earlier one, and a flag overrides both. `InputError` names a bad setting."""
    texts = {name: text for path in config_files for name, text in read_config(path).items()}
    try:
        settings = parse_settings(texts | dict(flags or {}))
        atlas = load_atlas(settings.topology) if settings.topology else Atlas()
        return Controller(settings, atlas, secrets.token_bytes(32))
    except InputError as error:
        where = f" in {', '.join(config_files)}" if config_files and not flags else ""
        raise InputError(f"bad setting{where}: {error}") from None
