"""What a seed stands for: a network, its features and a list of steps. Fewer steps are the start of the same list."""

import random
from typing import NamedTuple

import networkx as nx

from tests.network.support import ring

FEATURES = ("fast_failover", "unicast", "bfd", "stream_rates", "keep_order", "vlans", "ipv6", "state")
PAUSES = (0.05, 0.05, 0.1, 0.3, 0.3, 1, 1.5, 2.5)  # seconds after a step; the short ones make it overlap with the next
MOST_BROKEN_LINKS = 2
REJOIN_STEPS = 20  # a host that joins sooner after its leave could be served by rules that are about to go
ODDS = {
    "join": 3,
    "leave": 2,
    "weight": 2,
    "drain_link": 1,
    "drain_switch": 1,
    "undrain_link": 1,
    "undrain_switch": 1,
    "link_down": 2,
    "silent_cut": 2,
    "mend": 4,
    "disconnect": 2,
    "reconnect": 4,
    "fill_table": 1.5,
    "free_table": 1,
    "empty_switch": 1,
    "kill": 2,
    "start": 8,
    "reload": 2,
    "duplicate_source": 1,
    "stop_duplicate": 1,
    "restart_switches": 0.4,
    "await_repair": 6,
    "fail_member": 3,
    "restore_member": 4,
}
DAMAGE = ("link_down", "silent_cut", "empty_switch", "restart_switches", "fail_member")
# After these, a kill or a reload is likelier by this factor: a takeover during another fault finds the most.
BEFORE_TAKEOVER, TAKEOVER_BOOST = ("link_down", "silent_cut", "disconnect", "fill_table", "duplicate_source"), 4


class Link(NamedTuple):
    a: str
    b: str
    index: int  # among parallel cables

    def __str__(self):
        return f"{self.a}-{self.b}" + "'" * self.index


class Step(NamedTuple):
    kind: str
    arguments: tuple
    pause: float

    def __str__(self):
        return " ".join(map(str, (self.kind, *self.arguments)))


class Plan:
    """The first group is untagged IPv4, and a host on `duplicate_at` can send it from its source's address.

    The host on `bond_at` is on a bond. On `access_at`, a host on an access port sends or joins the group in VLAN 10.
    """

    def __init__(self, seed, length, without=()):
        """`without` names kinds of step to leave out."""
        self._random = choose = random.Random(seed)
        self.graph = nx.MultiGraph(ring(choose.choice((5, 6))))
        switches = list(self.graph)
        self.graph.add_edges_from(choose.sample(sorted(map(sorted, nx.non_edges(self.graph))), choose.randrange(3)))
        if choose.random() < 0.4:
            self.graph.add_edge(*choose.choice(list(self.graph.edges())))
        self.links = [Link(*edge) for edge in self.graph.edges]
        self.features = [name for name in FEATURES if choose.random() < 0.5]
        vlan = "vlan10:" * ("vlans" in self.features)
        groups = "239.1.1.1", f"{vlan}239.1.1.2", "ff15::3" if "ipv6" in self.features else "239.1.1.3"
        self.sources = dict(zip(groups, ("s1", "s1", choose.choice(switches)), strict=True))
        self.duplicate_at = choose.choice(switches)
        self._viewers = [(node, group) for group in groups for node in switches if node != self.sources[group]]
        self.members = [
            each for group in groups for each in choose.sample([v for v in self._viewers if v[1] == group], 3)
        ]
        edge = random.Random(f"edge {seed}")  # apart, so that a seed without a bond takes the same steps as ever
        in_vlan = [node for node, group in self.members if group == groups[1]]
        self.access_at = edge.choice(["s1", *in_vlan]) if edge.random() < 0.6 and vlan else None
        self.bond_at = edge.choice(["s1", *(node for node, _ in self.members)]) if edge.random() < 0.4 else None
        self._failed_members = set()
        self._joined, self._left_at = set(self.members), {}
        self._broken, self._drained_links = {}, set()
        self._disconnected, self._full, self._emptied, self._drained_switches = set(), set(), set(), set()
        self._running, self._duplicate, self._damaged = True, False, False
        self.steps = []
        for _ in range(length):
            possible = {kind: each for kind, each in self._possible().items() if each and kind not in without}
            (kind,) = choose.choices(list(possible), list(map(self._odds, possible)))
            self._add(kind, choose.choice(possible[kind]))
        self.mending = self._mending()

    def _odds(self, kind):
        boosted = kind in ("kill", "reload") and self.steps and self.steps[-1].kind in BEFORE_TAKEOVER
        return ODDS[kind] * (TAKEOVER_BOOST if boosted else 1)

    def _possible(self):
        """The arguments that each kind of step can have now."""
        switches, pairs = list(self.graph), [link for link in self.links if not link.index]
        whole = [link for link in self.links if link not in self._broken and len(self._broken) < MOST_BROKEN_LINKS]
        whole += 2 * [link for link in whole if self._disconnected & {link.a, link.b}]
        cut = [link for link, kind in self._broken.items() if kind == "silent_cut"]
        rested = len(self.steps) - REJOIN_STEPS
        obstructed = self._disconnected or self._full or self._duplicate or not self._running

        def each(items):
            return [(item,) for item in sorted(items)]

        overrides = {
            "weight": [(link, weight) for link in pairs for weight in (0.2, 1, 3, 10)],
            "drain_link": each(set(pairs) - self._drained_links),
            "drain_switch": each(set(switches) - self._drained_switches),
            "undrain_link": each(self._drained_links),
            "undrain_switch": each(self._drained_switches),
        }
        live_members = (1, 2) if self.bond_at and not self._failed_members else ()
        return {
            "join": [v for v in self._viewers if v not in self._joined and self._left_at.get(v, rested) <= rested],
            "leave": sorted(self._joined),
            "link_down": each(whole),
            "silent_cut": each(link for link in whole if self._recognisable([link], self._emptied)),
            "mend": each(self._broken),
            "disconnect": each(set(switches) - self._disconnected),
            "reconnect": each(self._disconnected),
            "fill_table": [(node, free) for node in switches if node not in self._full for free in (0, 1, 2)],
            "free_table": each(self._full),
            "empty_switch": each(node for node in switches if self._recognisable(cut, self._emptied | {node})),
            "restart_switches": [()] * self._recognisable(cut, set(switches)),
            "await_repair": [()] * (self._damaged and not obstructed),
            "fail_member": [(port, how) for port in live_members for how in ("by carrier", "silently")],
            "restore_member": each(self._failed_members),
            "stop_duplicate" if self._duplicate else "duplicate_source": [()],
            **({"kill": [()], "reload": [()], **overrides} if self._running else {"start": [()]}),
        }

    def _recognisable(self, cut, emptied):
        """Whether a new controller could tell these dead links from hosts: by BFD, or by the rules at one end."""
        return "bfd" in self.features or not any({link.a, link.b} <= emptied for link in cut)

    def _add(self, kind, arguments):
        self.steps.append(Step(kind, arguments, self._random.choice(PAUSES)))
        toggled = {
            ("drain_link", "undrain_link"): self._drained_links,
            ("drain_switch", "undrain_switch"): self._drained_switches,
            ("disconnect", "reconnect"): self._disconnected,
            ("fill_table", "free_table"): self._full,
            ("fail_member", "restore_member"): self._failed_members,
        }
        for kinds, items in toggled.items():
            if kind in kinds:
                items ^= {arguments[0]}
        self._damaged = kind in DAMAGE or (self._damaged and kind != "await_repair")
        match kind:
            case "join":
                self._joined.add(arguments)
            case "leave":
                self._joined.remove(arguments)
                self._left_at[arguments] = len(self.steps)
            case "link_down" | "silent_cut":
                self._broken[arguments[0]] = kind
            case "mend":
                del self._broken[arguments[0]]
            case "empty_switch" | "restart_switches":
                self._emptied.update(arguments or self.graph)
            case "kill" | "start":
                self._running = kind == "start"
            case "duplicate_source" | "stop_duplicate":
                self._duplicate = kind == "duplicate_source"

    def _mending(self):
        """The steps that end every fault. Drains and weights stay, and the links return after their repair."""
        left = {"reconnect": self._disconnected, "free_table": self._full, "restore_member": self._failed_members}
        steps = [Step(kind, (item,), 0.3) for kind, items in left.items() for item in sorted(items)]
        steps += [Step("stop_duplicate", (), 0.3)] * self._duplicate + [Step("start", (), 0.3)] * (not self._running)
        self._random.shuffle(steps)
        return [*steps, Step("await_repair", (), 0), *(Step("mend", (link,), 0.3) for link in sorted(self._broken))]
