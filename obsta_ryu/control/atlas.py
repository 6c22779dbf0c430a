"""What a topology file says about the switches, before any of them has connected."""

import difflib
import re
from statistics import fmean

import networkx as nx

from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port


class Atlas:
    def __init__(self, graph: nx.Graph | None = None) -> None:
        """The nodes are datapath ids, with a `name` and whatever other attributes the file gave them."""
        self.graph = nx.Graph() if graph is None else graph
        weights = [weight for *_, weight in self.graph.edges(data="weight")]
        self._usual_weight = fmean(weights) if weights else 1.0
        self._names: dict[int, str] = dict(self.graph.nodes(data="name"))

    def weight(self, one: int, other: int) -> float:
        """A link that the file lacks gets the mean weight of those that it has."""
        return float(self.graph.get_edge_data(one, other, {}).get("weight", self._usual_weight))

    def name(self, dpid: int) -> str:
        return self._names.get(dpid) or (f"s{dpid}" if dpid < 1 << 16 else f"{dpid:#018x}")

    def switch_title(self, dpid: int) -> str:
        """For sentences. A file's ids are often bare numbers, so the label goes with it."""
        name, label = self.name(dpid), self.graph.nodes.get(dpid, {}).get("label")
        return f"{name} ({label})" if label and label != name else name

    def port_title(self, port: Port) -> str:
        return f"{self.switch_title(port.switch)} port {port.number}"

    def find(self, text: str) -> int:
        """A switch by its id or label in the file, or else by its datapath id: `7`, `s7` or `0x7`."""
        for attribute in ("name", "label"):
            found: list[int] = [dpid for dpid, value in self.graph.nodes(data=attribute) if value == text]
            if len(found) > 1:
                raise InputError(f"{len(found)} switches are labelled {text!r}: name one by its id")
            if found:
                return found[0]
        if number := re.fullmatch(r"s?([0-9]{1,20})|0x([0-9a-fA-F]{1,16})", text):
            return int(number[1]) if number[1] else int(number[2], 16)
        labels = [label for _, label in self.graph.nodes(data="label") if label]
        near = difflib.get_close_matches(text, [*self._names.values(), *labels], 1)
        raise InputError(f"there is no switch {text!r}" + (f": did you mean {near[0]!r}?" if near else ""))
