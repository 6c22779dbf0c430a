"""Which of a file's nodes are switches, and their datapath ids."""

import logging
import random
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import count, cycle, islice
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.datasets.nodes import default_source, find_node, natural_order
from obsta_ryu.errors import InputError

_HOST = re.compile(r"(?i)(h|host)[-_]?[0-9]+([_sx][0-9]+)*")
_SIXTEEN = re.compile(r"(?i)[0-9a-f]{16}")
_DECIMAL = re.compile(r"[1-9][0-9]{0,19}")

log = logging.getLogger("obsta")


class Numbering(NamedTuple):
    dpids: dict[str, int]
    warning: str | None  # what was guessed


def _parse_dpid(name: str, decimal: bool) -> int | None:
    """The datapath id in `s7`, `0x7`, 16 hex digits in pairs or not, or a name as ONOS or OpenDaylight writes it.

    With `decimal`, 16 digits that could be a decimal number are left to the caller.
    """
    if found := re.fullmatch(r"(?i)(?:s|openflow:)([0-9]{1,19})", name):
        return int(found[1])
    if found := re.fullmatch(r"(?i)(?:0x|of:)([0-9a-f]{1,16})", name):
        return int(found[1], 16)
    digits = name.replace(":", "") if re.fullmatch(r"(\w\w:){7}\w\w", name) else name
    return int(digits, 16) if _SIXTEEN.fullmatch(digits) and not (decimal and _DECIMAL.fullmatch(name)) else None


def _read(names: Mapping[str, str], plain_numbers: bool) -> dict[str, int]:
    """The ids that these names state. Among decimal numbers of other lengths, 16 digits are decimal too."""
    decimal = any(len(name) != 16 and _DECIMAL.fullmatch(name) for name in names.values())
    found = {}
    for node, name in names.items():
        if (dpid := _parse_dpid(name, decimal)) is None and plain_numbers and _DECIMAL.fullmatch(name):
            dpid = int(name)
        if dpid is not None and dpid < 1 << 64:
            found[node] = dpid
    return found


def hosts_in(graph: nx.Graph) -> set[Any]:
    """Nodes that are named as Mininet names hosts, without a `dpid`, beside some whose ids are stated."""

    def names(node: Hashable) -> tuple[str, str]:
        return str(node), str(graph.nodes[node].get("label", ""))

    hosts = {n for n in graph if "dpid" not in graph.nodes[n] and any(map(_HOST.fullmatch, names(n)))}
    others = graph.nodes - hosts if hosts else set()
    if any("dpid" in graph.nodes[n] or any(_parse_dpid(name, False) is not None for name in names(n)) for n in others):
        return hosts
    named = all(_HOST.fullmatch(str(node)) for node in hosts)
    return hosts if named and others and all(_DECIMAL.fullmatch(str(node)) for node in others) else set()


def without_hosts(graph: nx.Graph) -> nx.Graph:
    """A copy without the hosts, or the graph itself if it has none."""
    if hosts := hosts_in(graph):
        graph = graph.copy()
        graph.remove_nodes_from(hosts)
    return graph


def switch_of(graph: nx.Graph, node: Any) -> Any:
    """The node, or the switch that it is a host of."""
    if node not in (hosts := hosts_in(graph)):
        return node
    for near in graph[node]:
        if near not in hosts:
            return near
    raise InputError(f"{node!r} is a host, and has no link to a switch")


def pick_nodes(graph: nx.Graph, count: int, source: str | None = None, seed: int = 0) -> list[str]:
    """The source, and `count` random switches that it can reach. They repeat only if there are too few."""
    if source is not None and all(isinstance(node, str) for node in graph):
        source = switch_of(graph, find_node(graph, source))
    graph = without_hosts(graph)
    origin = default_source(graph) if source is None else source
    reachable = nx.node_connected_component(graph, origin)
    nodes = [node for node in graph if node in reachable and node != origin] or [origin]
    random.Random(seed).shuffle(nodes)
    return [origin, *islice(cycle(nodes), count)]


def number_switches(graph: nx.Graph) -> Numbering:
    graph = without_hosts(graph)
    if given := nx.get_node_attributes(graph, "dpid"):
        return _given(graph, given)
    ids, labels = {node: node for node in graph}, {n: str(label) for n, label in graph.nodes(data="label") if label}
    by_label = _read(labels, False)
    stated = max(_read(ids, False), by_label if 2 * len(by_label) > len(graph) else {}, key=len)
    for names in (ids, labels):
        if not stated and len(numbers := _read(names, True)) == len(graph):
            stated = numbers
    uses = Counter(stated.values())
    dpids = {node: dpid for node, dpid in stated.items() if uses[dpid] == 1}
    warning = _digits_warning(ids)
    if guessed := sorted(graph.nodes - dpids.keys(), key=natural_order):
        first = max(uses, default=0) + 1
        free = (dpid for dpid in count(first if first + len(guessed) < 1 << 64 else 1) if dpid not in uses)
        dpids |= dict(zip(guessed, free, strict=False))
        examples = ", ".join(f"{node!r} is {dpids[node]}" for node in guessed[:3]) + ", …" * (len(guessed) > 3)
        warning = f"the datapath ids of {len(guessed)} of its {len(graph)} switches are guessed: {examples}"
    elif 0 in uses:
        warning = f"{min(dpids, key=dpids.__getitem__)!r} has the datapath id 0, for which Open vSwitch picks another"
    return Numbering({node: dpids[node] for node in graph}, warning)


def _given(graph: nx.Graph, given: Mapping[str, object]) -> Numbering:
    names = {node: hex(dpid) if isinstance(dpid, int) else str(dpid) for node, dpid in given.items()}
    dpids = _read(names, True)
    for node in graph:
        if node not in dpids:
            forms = "in decimal, after 0x or as 16 hex digits"
            raise InputError(f"node {node!r} needs a dpid, {forms}, not {given.get(node)!r}")
    if len(set(dpids.values())) < len(dpids):
        raise InputError("two nodes have the same dpid")
    return Numbering(dpids, _digits_warning(names))


def _digits_warning(names: Mapping[str, str]) -> str | None:
    if all(len(name) == 16 and _DECIMAL.fullmatch(name) for name in names.values()):
        return "its datapath ids have 16 digits, and are taken as hexadecimal"
    return None


def datapath_ids(graph: nx.Graph) -> dict[str, int]:
    """Each switch's `dpid`, or what its name says, or else the next free number in natural order. Hosts have none."""
    return number_switches(graph).dpids


def announced_ids(graph: nx.Graph) -> dict[str, int]:
    """The datapath ids, with a warning if any is guessed: for switches that somebody else has numbered."""
    dpids, warning = number_switches(graph)
    if warning:
        log.warning("%s: %s; `obsta topology export` writes a file with the real ones", graph.name, warning)
    return dpids
