"""What a topology file says about the switches and links, and what the switches are called."""

import difflib
import re
from statistics import fmean

import networkx as nx

from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port, port_name


class Inventory:
    """The planned network, as opposed to the discovered one in `Topology`."""

    def __init__(self, graph: nx.Graph | None = None) -> None:
        """Take a graph whose nodes are datapath ids, each with a `name` and the other attributes of the file."""
        self.graph = nx.Graph() if graph is None else graph
        weights = [weight for *_, weight in self.graph.edges(data="weight")]
        self._usual_weight = fmean(weights) if weights else 1.0
        self._names: dict[int, str] = dict(self.graph.nodes(data="name"))
        self._taken = set(self._names.values())
        self.doubts: list[str] = []  # about names in the settings that could mean two switches
        self.connected: dict[int, str | None] = {}  # the switches that we know of, and their names in Mininet

    def weight(self, one: int, other: int) -> float:
        """Returns a link's weight. One that the file lacks gets the mean of those that it has."""
        return float(self.graph.get_edge_data(one, other, {}).get("weight", self._usual_weight))

    def stated(self, measure: str, one: int, other: int) -> float | None:
        """Returns a link's `capacity_mbps` or `delay_ms`, if the file states it."""
        value: float | None = self.graph.get_edge_data(one, other, {}).get(measure)
        return value

    def name(self, dpid: int) -> str:
        """Returns the switch's id in the file, or else a name made from its datapath id."""
        return self._names.get(dpid) or (f"{dpid:#018x}" if _numbered(dpid) in self._taken else _numbered(dpid))

    def switch_title(self, dpid: int) -> str:
        """Returns what logs call a switch: its name in Mininet, with its label."""
        return self._title(dpid, "")

    def short_port_title(self, port: Port) -> str:
        return self._title(port.switch, f":{port_name(port.number)}")

    def _title(self, dpid: int, suffix: str) -> str:
        bridge = self.connected.get(dpid) or _numbered(dpid)
        label = self.graph.nodes.get(dpid, {}).get("label") or self._names.get(dpid)
        return bridge + suffix + ("" if label in (None, bridge, str(dpid)) else f" ({label})")

    def port_title(self, port: Port) -> str:
        return f"{self.switch_title(port.switch)} port {port_name(port.number)}"

    def find(self, text: str) -> int:
        """Returns the datapath id of the switch that a text names.

        It is tried as an id or a label in the file, as a datapath id (`7`, `s7`, `0x7`), as a name in Mininet, and as a
        title.
        """
        for attribute in ("name", "label"):
            found: list[int] = [dpid for dpid, value in self.graph.nodes(data=attribute) if value == text]
            if len(found) > 1:
                names = ", ".join(self.name(dpid) for dpid in found[:8])
                raise InputError(f"{len(found)} switches are labelled {text!r}: name one by its id ({names})")
            if found:
                return found[0]
        known, numbered = {*self.graph, *self.connected}, _dpid_in(text)
        if numbered not in known:
            found = [dpid for dpid in known if text in (self.connected.get(dpid), self.switch_title(dpid))]
            if len(found) > 1:
                raise InputError(f"{len(found)} switches are called {text!r}: name one by its datapath id")
            if found:
                return found[0]
        if numbered is not None:
            return numbered
        labels = [label for _, label in self.graph.nodes(data="label") if label]
        near = difflib.get_close_matches(text, [*self._names.values(), *labels], 1)
        raise InputError(f"there is no switch {text!r}" + (f": did you mean {near[0]!r}?" if near else ""))

    def find_for(self, setting: str, text: str) -> int:
        """Find a switch that a setting names, and note an ambiguous name in `doubts`."""
        try:
            dpid = self.find(text)
        except InputError as error:
            raise InputError(f"{setting}: {error}") from None
        meanings = {each for each, label in self.graph.nodes(data="label") if label == text} | {_dpid_in(text)}
        if others := [each for each in meanings - {dpid} if each is not None and each in self.graph]:
            meant, other = self.switch_title(dpid), self.switch_title(min(others))
            self.doubts.append(f"{setting}: {text!r} is taken as {meant}; write {min(others):#x} for {other}")
        return dpid


def _dpid_in(text: str) -> int | None:
    """Read a datapath id. 16 digits are hexadecimal, as switches print them, if they start with 0 or have a letter."""
    if found := re.fullmatch(r"(?i)0x([0-9a-f]{1,16})|(?=0|.*[a-f])([0-9a-f]{16})", text):
        return int(found[1] or found[2], 16)
    return int(found[1]) if (found := re.fullmatch(r"s?([0-9]{1,20})", text)) else None


def _numbered(dpid: int) -> str:
    return f"s{dpid}" if dpid < 1 << 16 else f"{dpid:#018x}"
