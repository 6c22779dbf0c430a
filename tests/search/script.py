"""What one seed does: a network, a choice of features, some streams, and steps that overlap.

A step does not depend on the state in which it finds the network, so any of them can be left out.
"""

import random
from typing import NamedTuple

import networkx as nx

from tests.model import frames
from tests.model.world import KINDS, host, line, ring, weighted

STEPS = 30
ALGORITHMS = ("obsta", "obsta", "obsta+", "spt", "st", "greedy")
# What follows a step: so many single moves of messages and packets, and then so many seconds of finishing everything
PAUSES = [(moves, None) for moves in (0, 3, 10, 30, 100, 300)] + [(0, s) for s in (0, 0, 0.1, 0.7, 1.5, 1.5, 6, 6, 22)]
# How often each kind of step is taken, in a run that has that kind at all
WEIGHTS = {
    "join": 5,
    "leave": 4,
    "weight": 2,
    "drain_link": 1,
    "drain_switch": 1,
    "static_join": 1,
    "carrier": 4,
    "flap": 2,
    "bfd": 2,
    "silent_cut": 2,
    "host_port": 1,
    "connection": 4,
    "stall": 1,
    "stall_at_edit": 2,
    "reconnect": 2,
    "fill_table": 2,
    "empty_switch": 2,
    "wipe_groups": 1,
    "lose_reply": 1,
    "second_sender": 1,
    "pim_hello": 1,
    "stop": 1,
    "restart": 4,
    "reload": 3,
    "mend": 2,
}
EDGE_STEPS = 6  # besides those, in a run with an edge
ACCESS_VLANS = 10, 4094
SPARE_MEMBER = 90  # added to a host port's number, it gives the second member of its bond


class Step(NamedTuple):
    kind: str
    arguments: tuple
    moves: int
    seconds: float | None
    seed: int  # for the order of what happens until the next step

    def __str__(self):
        pause = f"{self.moves} moves" if self.seconds is None else f"{self.seconds} s"
        return f"{self.kind}({', '.join(map(str, self.arguments))}), then {pause}"


class Script(NamedTuple):
    seed: int
    graph: nx.MultiGraph
    settings: dict
    sources: dict  # each group's port
    members: list  # (port, group), at the start
    steps: list

    def __str__(self):
        links = " ".join(f"{a}-{b}" for a, b in self.graph.edges())
        streams = [
            f"{group} from {tuple(port)} to {[tuple(p) for p, g in self.members if g == group]}"
            for group, port in self.sources.items()
        ]
        return "\n".join([f"seed {self.seed}: {links}", str(self.settings), *streams, *map(str, self.steps)])


def write_script(seed, length=STEPS):
    choose = random.Random(seed)
    graph = _network(choose, seed)
    switches = sorted(graph)
    groups = [
        frames.beside(choose.choice(KINDS)[0], f"239.2.0.{n}", f"ff15::2:{n}")
        for n in range(1, choose.choice((1, 2, 3, 3, 4, 4, 5, 11)) + 1)
    ]
    sources = {
        group: host(choose.choice(switches[: choose.choice((1, 3))]), choose.choice((1, 1, 2))) for group in groups
    }
    ports = [host(dpid, number) for dpid in switches for number in (1, 2)]
    members = [(port, group) for group in groups for port in choose.sample(ports, choose.choice((1, 2, 3, 4)))]
    features = _features(choose, groups)
    settings = {name: values[-1] for name, values in features.items() if choose.random() < 0.45}
    settings |= {"algorithm": choose.choice(ALGORITHMS), "recovery_timeout": choose.choice((3, 20))}
    settings["query_response_interval"] = choose.choice((0.1, 3, 10))
    kinds = [kind for kind in WEIGHTS if choose.random() < 0.6] or ["join"]
    # Faults pay where they meet, so most of them are drawn to a few places.
    cables = [choose.randrange(graph.number_of_edges()) for _ in range(choose.choice((1, 2, 9)))]
    troubled = choose.sample(switches, choose.choice((1, 2, len(switches))))

    def arguments(kind):
        if kind in ("join", "static_join", "second_sender"):
            return choose.choice(ports), choose.choice(groups)
        if kind == "leave":
            return choose.choice(members + [step.arguments for step in steps if step.kind == "join"])
        if kind in ("host_port", "pim_hello"):
            return (choose.choice(ports),)
        if kind == "weight":
            return choose.randrange(graph.number_of_edges()), round(choose.uniform(0.05, 4), 2)
        if kind in ("drain_link", "carrier", "flap", "bfd", "silent_cut"):
            return (choose.choice(cables),)
        if kind == "fill_table":
            return choose.choice(troubled), choose.choice((0, 1, 1, 1, "groups")), choose.choice((0, 1, 2, 2))
        if kind == "stall_at_edit":
            return (choose.choice([*troubled, *(port.switch for port in sources.values())]),)
        if kind in ("restart", "reload") and choose.random() < 0.4:
            name = choose.choice(sorted(features))
            return name, choose.choice(features[name])
        return () if kind in ("stop", "restart", "reload", "reconnect", "mend") else (choose.choice(troubled),)

    steps = []
    for kind in choose.choices(kinds, [WEIGHTS[kind] for kind in kinds], k=length):
        steps.append(Step(kind, arguments(kind), *choose.choice(PAUSES), choose.getrandbits(32)))
    return _with_edge(Script(seed, graph, settings, sources, members, steps), ports, length)


def _with_edge(script, ports, length):
    """Give some runs access ports, bonds and edge ports, with members that fail and viewers that move."""
    choose, settings, steps = random.Random(f"edge {script.seed}"), dict(script.settings), script.steps[:]
    if choose.random() < 0.4:
        return script
    busy = [*script.sources.values(), *(port for port, _ in script.members), *ports[:2]]
    bonds, edge_ports = (sorted({choose.choice(busy) for _ in range(choose.randrange(4))}) for _ in range(2))
    needed = {port: {frames.parts(group)[0] for group, at in script.sources.items() if at == port} for port in ports}
    may_be_access = [port for port in sorted(set(busy)) if 0 not in needed[port]]
    access = {port: choose.choice(ACCESS_VLANS) for port in may_be_access if choose.random() < 0.4}
    hybrid = [port for port in access if needed[port] - {access[port]} or choose.random() < 0.3]

    def name(port):
        return f"s{port.switch}:{port.number}"

    given = {
        "bonds": [f"{name(port)}+{port.number + SPARE_MEMBER}" for port in bonds],
        "access_ports": [f"{name(port)}={vlan}" for port, vlan in access.items()],
        "port_vlans": [f"{name(port)}={'+'.join(map(str, ACCESS_VLANS))}" for port in hybrid],
        "edge_ports": ["*"] if choose.random() < 0.3 else list(map(name, edge_ports)),
    }
    settings |= {setting: ",".join(items) for setting, items in given.items() if items}
    for _ in range(EDGE_STEPS * length // STEPS):
        if bonds and choose.random() < 0.6:
            kind, arguments = "bond_member", (choose.choice(bonds), choose.randrange(2), choose.random() < 0.3)
        else:
            kind, arguments = "migrate", (*choose.choice(script.members), choose.choice(ports), choose.random() < 0.4)
        step = Step(kind, arguments, *choose.choice(PAUSES), choose.getrandbits(32))
        steps.insert(choose.randrange(len(steps) + 1), step)
    return script._replace(settings=settings, steps=steps)


def _network(choose, seed):
    graph = nx.MultiGraph(choose.choice((ring(4), ring(5), line(4), weighted(seed, 6, 8), weighted(seed, 7, 10))))
    if choose.random() < 0.3:
        graph.add_edges_from(choose.sample(list(graph.edges(data=True)), 2))
    return graph


def _features(choose, groups):
    """Each setting's value when it is off, and when it is on."""
    return {
        "fast_failover": (False, True),
        "unicast": (False, True),
        "stream_rates": ("", ",".join(f"{group}=3" for group in groups if choose.random() < 0.8)),
        "link_capacity": (0, choose.choice((7, 100))),
        "stream_priorities": (f"{groups[0]}=1",),
        "keep_order": ("", ",".join(group for group in groups if choose.random() < 0.6)),
        "max_stretch": (0, 2),
        "gather": (0, 0.05),
    }
