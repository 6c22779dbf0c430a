"""With `fast_failover`: keep a bypass for each guard, and change it without loss when the network changes."""

import math
from collections.abc import Iterator, Set
from functools import partial
from itertools import islice, pairwise
from typing import Any

import networkx as nx

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.reach import may_carry
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.guards import Bypass, Guard
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.route import Hop, Tunnel, tunnel_along
from obsta_ryu.forwarding.rules import Group, Output
from obsta_ryu.forwarding.switch import Switch

BATCH = 16  # searches between two looks at the switches' messages
CAUSE = "failover"


class Failover(Feature):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self._fabric.guards
        self._guards = self._fabric.guards
        self._lanes = self._fabric.bypass_lanes
        self._graph = nx.MultiGraph()  # every link that is up, even if it is drained or stands by
        self._drained: dict[Link, bool] = {}
        self._fresh: dict[Guard, None] = {}  # not to be edited yet, or an update could miss that they are refused
        self._due: dict[Guard, None] = {}
        self._building: dict[Guard, Bypass] = {}
        self._writing: dict[Guard, object] = {}  # a token for the latest change of the group entry
        self._hindered: dict[Guard, None] = {}  # a switch that takes no flows may have kept them from their best bypass

    def __iter__(self) -> Iterator[Guard]:
        """The guards that the switches have taken."""
        return (guard for guards in self._guards.at.values() for guard in guards.values() if guard not in self._fresh)

    @property
    def settled(self) -> bool:
        return not (self._guards.news or self._fresh or self._due or self._building or self._writing)

    def has_settled(self, tree: InstalledTree) -> bool:
        """Whether all of a tree's guards have the bypass that they can have."""
        stages = self._fresh, self._due, self._building, self._writing
        return not any(guard in stage for guard in tree.guards() for stage in stages)

    def link_changed(self, link: Link, up: bool) -> None:
        for end in link:
            for guard in self._guards.at.get(end, {}).values():
                self._write(guard)

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        """A change of weights alone moves no bypass."""
        self._take_news()
        topology = self._topology
        drained = {link: topology.is_drained(link) for link in sorted(topology.up)}
        last_resort = 1 + sum(map(topology.weight, drained))
        self._graph = nx.MultiGraph()
        self._graph.add_nodes_from(self._fabric.switches)
        for link, is_drained in drained.items():
            self._graph.add_edge(*link.switches, link, weight=topology.weight(link) + last_resort * is_drained)
        unsound = [guard for guard in self if not self._is_sound(guard)]
        for guard in [guard for guard in self if guard.pinned != self._is_to_be_pinned(guard)]:
            self._write(guard)
        self._due = dict.fromkeys([*unsound, *self._due])
        if drained != self._drained:
            may_improve = not drained.items() <= self._drained.items()
            self._due |= dict.fromkeys(self if may_improve else self._building)
            self._drained = drained

    def _links(self, guard: Guard, bypass: Bypass) -> list[Link | None]:
        return [self._topology.link_at.get(port) for port in bypass.tunnel.ports(guard.out.switch)]

    def _is_sound(self, guard: Guard) -> bool:
        return guard.bypass is not None and self._topology.up.issuperset(self._links(guard, guard.bypass))

    def _may_work(self, guard: Guard) -> bool:
        """Whether its bypass may be carrying packets, though it crosses a link that we cannot vouch for."""
        if guard.bypass is None:
            return guard.inherited is not None
        return all(
            may_carry(port, self._topology, self._fabric) for port in guard.bypass.tunnel.ports(guard.out.switch)
        )

    def switch_ready(self, switch: Switch) -> None:
        for guard in self._guards.on(switch.dpid):
            if guard not in self._fresh:
                self._write(guard)

    def switch_opened(self, switch: Switch) -> None:
        self._due |= self._hindered

    def next_round(self) -> None:
        for guard in list(self._fresh):  # one that was refused may have been taken since
            self._added(guard)
        while self._guards.short_of_ids:
            dpid = self._guards.short_of_ids.pop()
            text = f"switch {self._topology.atlas.switch_title(dpid)} has tunnels without fast failover"
            self._journal.warn("failover-refused", dpid, f"{text}: group_id_count is reached")

    @property
    def next_deadline(self) -> float:
        return self._fabric.now if self._due or self._guards.news else math.inf

    def advance(self) -> None:
        self._take_news()
        for guard in list(islice(self._due, BATCH)):
            del self._due[guard]
            self._build(guard, self._search(guard))

    def _take_news(self) -> None:
        for guard in self._guards.news:
            if guard.users:
                self._fresh[guard] = None
                self._fabric.switches[guard.out.switch].when_confirmed(partial(self._added, guard), CAUSE)
            else:
                self._fresh.pop(guard, None)
                self._due.pop(guard, None)
                self._hindered.pop(guard, None)
                self._release(self._building.pop(guard, None))
                self._release(guard.bypass)
                guard.bypass = None
        self._guards.news.clear()

    def _added(self, guard: Guard) -> None:
        if guard in self._fresh and guard.users and self._fabric.switches[guard.out.switch].holds(guard.group):
            del self._fresh[guard]
            self._write(guard)
            # An adopted bypass stays, if it crosses only links that are up and not drained.
            links = self._links(guard, guard.bypass) if guard.bypass else [None]
            if any(link is None or self._drained.get(link, True) for link in links):
                self._due[guard] = None

    def _search(self, guard: Guard) -> Tunnel | None:
        """The shortest way to the far switch without the guard's link, and without new rules on a closed switch."""
        shunned = self._fabric.closed - {guard.out.switch, guard.far}
        self._hindered.pop(guard, None)
        if shunned:
            self._hindered[guard] = None
        if guard.bypass and self._is_sound(guard) and any(p.switch in shunned for p in guard.bypass.tunnel.transit):
            return guard.bypass.tunnel

        def lightest(links: dict[Link, Any]) -> tuple[float, Link | None]:
            return min(
                [(each["weight"], link) for link, each in links.items() if guard.out not in link], default=(0, None)
            )

        def weight(one: int, other: int, links: dict[Link, Any]) -> float | None:
            weight, link = lightest(links)
            return None if link is None or one in shunned or other in shunned else weight

        try:
            _, path = nx.bidirectional_dijkstra(self._graph, guard.out.switch, guard.far, weight)
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
        links = [(near, lightest(self._graph[near][far])[1]) for near, far in pairwise(path)]
        return tunnel_along([link.leaving(near) for near, link in links if link])

    def _build(self, guard: Guard, tunnel: Tunnel | None) -> None:
        """The group entry turns to a new bypass only once its switches have confirmed its lane."""
        unfinished = self._building.pop(guard, None)
        if not self._fabric.is_ready(guard.out.switch):
            self._hindered[guard] = None
        elif tunnel is None:
            if not self._may_work(guard):
                self._turn(guard, None)
        elif guard.bypass is None or guard.bypass.tunnel != tunnel:
            bypass = self._building[guard] = Bypass(tunnel, self._lanes.acquire(tunnel, self._fabric.now, CAUSE))
            self._fabric.when_confirmed(self._lacking(bypass), partial(self._built, guard, bypass), CAUSE)
        self._release(unfinished)

    def _lacking(self, bypass: Bypass) -> list[Switch]:
        switches = [self._fabric.switches[port.switch] for port in bypass.tunnel.transit]
        return [switch for switch in switches if not switch.holds(bypass.lane.key)]

    def _built(self, guard: Guard, bypass: Bypass) -> None:
        if self._building.get(guard) is bypass and guard.users:
            del self._building[guard]
            refused = self._lacking(bypass)  # so that switch is closed for now
            away = not self._fabric.is_ready(guard.out.switch)
            if refused or away or not self._topology.up.issuperset(self._links(guard, bypass)):
                self._release(bypass)
                self._due[guard] = None
            else:
                self._turn(guard, bypass)

    def _turn(self, guard: Guard, bypass: Bypass | None) -> None:
        old, guard.bypass, guard.inherited = guard.bypass, bypass, None
        self._write(guard)
        if old:
            self._fabric.switches[guard.out.switch].when_confirmed(partial(self._turned, guard, old), CAUSE)

    def _turned(self, guard: Guard, old: Bypass) -> None:
        """Retire a guard's old bypass, or go back to it if its switch has missed the edit."""
        unused: Bypass | None = old
        if guard.users and self._has_bucket(guard, old.output):
            unused, guard.bypass = guard.bypass, old
            self._due[guard] = None
        self._fabric.after_draining(partial(self._release, unused))

    def _is_to_be_pinned(self, guard: Guard) -> bool:
        """A port may be live though its link is dead, so a guard whose link is given up keeps to a sound bypass.

        One that has gone back to its link by itself is left there until the link is proved, or given up again.
        """
        if self._topology.far_end(guard.out) is not None or not self._is_sound(guard):
            return False
        return not (guard.out in self._topology.unproved and self._has_bucket(guard, Output(guard.out.number)))

    def _has_bucket(self, guard: Guard, output: Output) -> bool:
        group = self._fabric.switches[guard.out.switch].wanted.get(guard.group)
        return isinstance(group, Group) and output in group.outputs

    def _write(self, guard: Guard) -> None:
        """Bring a guard's group entry up to date. For a switch that is away, that waits until it has told its ports."""
        switch = self._fabric.switches[guard.out.switch]
        if not switch.ready:
            return
        guard.pinned = self._is_to_be_pinned(guard)
        if switch.wanted[guard.group] != guard.entry:
            switch.put(guard.entry, CAUSE)
            token = self._writing[guard] = object()
            switch.when_confirmed(lambda: self._written(guard, token), CAUSE)

    def _written(self, guard: Guard, token: object) -> None:
        if self._writing.get(guard) is token:
            del self._writing[guard]

    def switch_lost(self, switch: Switch) -> None:
        for guard in [guard for guard in self._writing if guard.out.switch == switch.dpid]:
            del self._writing[guard]
            if guard.users:
                switch.withdraw(guard.group)
        for guard, bypass in self._building.items():
            if switch in self._lacking(bypass):
                self._due[guard] = None

    def _release(self, bypass: Bypass | None) -> None:
        if bypass:
            self._lanes.release(bypass.tunnel, bypass.lane, self._fabric.now, CAUSE)
