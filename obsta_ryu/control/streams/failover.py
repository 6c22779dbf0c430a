"""With `fast_failover`: keep a bypass for each guard, and change it without loss when the network changes."""

import math
from collections.abc import Iterator, Set
from functools import partial
from itertools import islice, pairwise
from typing import Any

import networkx as nx

from obsta_ryu.base.pending import Pending
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.reach import may_carry
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.route import Hop, Tunnel, tunnel_along
from obsta_ryu.forwarding.rules import Group, Output
from obsta_ryu.forwarding.shared_rules import Bypass, FailoverGroup
from obsta_ryu.forwarding.switch import Switch

BATCH = 16  # searches between two looks at the switches' messages
CAUSE = "failover"


class Failover(Feature):
    # `FormerLinks` says which dead links may have returned, and `Slots` makes the groups that need a bypass.
    follows = ("FormerLinks", "Slots")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self._fabric.failover_groups
        self._failover_groups = self._fabric.failover_groups
        self._lanes = self._fabric.bypass_lanes
        self._graph = nx.MultiGraph()  # every link that is up, even if it is drained or stands by
        self._drained: dict[Link, bool] = {}
        self._fresh: dict[
            FailoverGroup, None
        ] = {}  # not to be edited yet, or an update could miss that they are refused
        self._due: dict[FailoverGroup, None] = {}
        self._building: dict[FailoverGroup, Bypass] = {}
        self._writing: Pending[FailoverGroup] = Pending()  # their switches have yet to confirm an edit
        self._hindered: dict[
            FailoverGroup, None
        ] = {}  # a switch that takes no flows may have kept them from their best bypass

    def __iter__(self) -> Iterator[FailoverGroup]:
        """The guards that the switches have taken."""
        return (
            failover_group
            for failover_groups in self._failover_groups.at.values()
            for failover_group in failover_groups.values()
            if failover_group not in self._fresh
        )

    @property
    def settled(self) -> bool:
        return not (self._failover_groups.news or self._fresh or self._due or self._building or self._writing)

    def has_settled(self, tree: InstalledTree) -> bool:
        """Whether all of a tree's guards have the bypass that they can have."""
        stages = self._fresh, self._due, self._building, self._writing
        return not any(failover_group in stage for failover_group in tree.failover_groups() for stage in stages)

    def link_changed(self, link: Link, up: bool) -> None:
        for end in link:
            for failover_group in self._failover_groups.at.get(end, {}).values():
                self._write(failover_group)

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
        unsound = [failover_group for failover_group in self if not self._is_sound(failover_group)]
        for failover_group in [
            failover_group for failover_group in self if failover_group.pinned != self._is_to_be_pinned(failover_group)
        ]:
            self._write(failover_group)
        self._due = dict.fromkeys([*unsound, *self._due])
        if drained != self._drained:
            may_improve = not drained.items() <= self._drained.items()
            self._due |= dict.fromkeys(self if may_improve else self._building)
            self._drained = drained

    def _links(self, failover_group: FailoverGroup, bypass: Bypass) -> list[Link | None]:
        return [self._topology.link_at.get(port) for port in bypass.tunnel.ports(failover_group.out.switch)]

    def _is_sound(self, failover_group: FailoverGroup) -> bool:
        return failover_group.bypass is not None and self._topology.up.issuperset(
            self._links(failover_group, failover_group.bypass)
        )

    def _may_work(self, failover_group: FailoverGroup) -> bool:
        """Whether its bypass may be carrying packets, though it crosses a link that we cannot vouch for."""
        if failover_group.bypass is None:
            return failover_group.inherited is not None
        return all(
            may_carry(port, self._topology, self._fabric)
            for port in failover_group.bypass.tunnel.ports(failover_group.out.switch)
        )

    def switch_ready(self, switch: Switch) -> None:
        for failover_group in self._failover_groups.on(switch.dpid):
            if failover_group not in self._fresh:
                self._write(failover_group)

    def switch_opened(self, switch: Switch) -> None:
        self._due |= self._hindered

    def next_round(self) -> None:
        for failover_group in list(self._fresh):  # one that was refused may have been taken since
            self._added(failover_group)
        while self._failover_groups.short_of_ids:
            dpid = self._failover_groups.short_of_ids.pop()
            text = f"switch {self._topology.inventory.switch_title(dpid)} has tunnels without fast failover"
            self._journal.warn("failover-refused", dpid, f"{text}: group_id_count is reached")

    @property
    def next_deadline(self) -> float:
        return self._fabric.now if self._due or self._failover_groups.news else math.inf

    def advance(self) -> None:
        self._take_news()
        for failover_group in list(islice(self._due, BATCH)):
            del self._due[failover_group]
            self._build(failover_group, self._search(failover_group))

    def _take_news(self) -> None:
        for failover_group in self._failover_groups.news:
            if failover_group.users:
                self._fresh[failover_group] = None
                self._fabric.switches[failover_group.out.switch].when_confirmed(
                    partial(self._added, failover_group), CAUSE
                )
            else:
                self._fresh.pop(failover_group, None)
                self._due.pop(failover_group, None)
                self._hindered.pop(failover_group, None)
                self._release(self._building.pop(failover_group, None))
                self._release(failover_group.bypass)
                failover_group.bypass = None
        self._failover_groups.news.clear()

    def _added(self, failover_group: FailoverGroup) -> None:
        if (
            failover_group in self._fresh
            and failover_group.users
            and self._fabric.switches[failover_group.out.switch].holds(failover_group.group)
        ):
            del self._fresh[failover_group]
            self._write(failover_group)
            # An adopted bypass stays, if it crosses only links that are up and not drained.
            links = self._links(failover_group, failover_group.bypass) if failover_group.bypass else [None]
            if any(link is None or self._drained.get(link, True) for link in links):
                self._due[failover_group] = None

    def _search(self, failover_group: FailoverGroup) -> Tunnel | None:
        """The shortest way to the far switch without the guard's link, and without new rules on a closed switch."""
        shunned = self._fabric.closed - {failover_group.out.switch, failover_group.far}
        self._hindered.pop(failover_group, None)
        if shunned:
            self._hindered[failover_group] = None
        if (
            failover_group.bypass
            and self._is_sound(failover_group)
            and any(p.switch in shunned for p in failover_group.bypass.tunnel.transit)
        ):
            return failover_group.bypass.tunnel

        def lightest(links: dict[Link, Any]) -> tuple[float, Link | None]:
            return min(
                [(each["weight"], link) for link, each in links.items() if failover_group.out not in link],
                default=(0, None),
            )

        def weight(one: int, other: int, links: dict[Link, Any]) -> float | None:
            weight, link = lightest(links)
            return None if link is None or one in shunned or other in shunned else weight

        try:
            _, path = nx.bidirectional_dijkstra(self._graph, failover_group.out.switch, failover_group.far, weight)
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
        links = [(near, lightest(self._graph[near][far])[1]) for near, far in pairwise(path)]
        return tunnel_along([link.leaving(near) for near, link in links if link])

    def _build(self, failover_group: FailoverGroup, tunnel: Tunnel | None) -> None:
        """The group entry turns to a new bypass only once its switches have confirmed its lane."""
        unfinished = self._building.pop(failover_group, None)
        if not self._fabric.is_ready(failover_group.out.switch):
            self._hindered[failover_group] = None
        elif tunnel is None:
            if not self._may_work(failover_group):
                self._turn(failover_group, None)
        elif failover_group.bypass is None or failover_group.bypass.tunnel != tunnel:
            bypass = self._building[failover_group] = Bypass(
                tunnel, self._lanes.acquire(tunnel, self._fabric.now, CAUSE)
            )
            self._fabric.when_confirmed(self._lacking(bypass), partial(self._built, failover_group, bypass), CAUSE)
        self._release(unfinished)

    def _lacking(self, bypass: Bypass) -> list[Switch]:
        switches = [self._fabric.switches[port.switch] for port in bypass.tunnel.transit]
        return [switch for switch in switches if not switch.holds(bypass.lane.key)]

    def _built(self, failover_group: FailoverGroup, bypass: Bypass) -> None:
        if self._building.get(failover_group) is bypass and failover_group.users:
            del self._building[failover_group]
            refused = self._lacking(bypass)  # so that switch is closed for now
            away = not self._fabric.is_ready(failover_group.out.switch)
            if refused or away or not self._topology.up.issuperset(self._links(failover_group, bypass)):
                self._release(bypass)
                self._due[failover_group] = None
            else:
                self._turn(failover_group, bypass)

    def _turn(self, failover_group: FailoverGroup, bypass: Bypass | None) -> None:
        old, failover_group.bypass, failover_group.inherited = failover_group.bypass, bypass, None
        self._write(failover_group)
        if old:
            self._fabric.switches[failover_group.out.switch].when_confirmed(
                partial(self._turned, failover_group, old), CAUSE
            )

    def _turned(self, failover_group: FailoverGroup, old: Bypass) -> None:
        """Retire a guard's old bypass, or go back to it if its switch has missed the edit."""
        unused: Bypass | None = old
        if failover_group.users and self._has_bucket(failover_group, old.output):
            unused, failover_group.bypass = failover_group.bypass, old
            self._due[failover_group] = None
        self._fabric.after_grace_period(partial(self._release, unused))

    def _is_to_be_pinned(self, failover_group: FailoverGroup) -> bool:
        """A port may be live though its link is dead, so a guard whose link is given up keeps to a sound bypass.

        One that has gone back to its link by itself is left there until the link is proved, or given up again.
        """
        if self._topology.far_end(failover_group.out) is not None or not self._is_sound(failover_group):
            return False
        return not (
            failover_group.out in self._topology.unverified
            and self._has_bucket(failover_group, Output(failover_group.out.number))
        )

    def _has_bucket(self, failover_group: FailoverGroup, output: Output) -> bool:
        group = self._fabric.switches[failover_group.out.switch].wanted.get(failover_group.group)
        return isinstance(group, Group) and output in group.outputs

    def _write(self, failover_group: FailoverGroup) -> None:
        """Bring a guard's group entry up to date. For a switch that is away, that waits until it has told its ports."""
        switch = self._fabric.switches[failover_group.out.switch]
        if not switch.ready:
            return
        failover_group.pinned = self._is_to_be_pinned(failover_group)
        if switch.wanted[failover_group.group] != failover_group.entry:
            switch.put(failover_group.entry, CAUSE)
            switch.when_confirmed(self._writing.expect(failover_group), CAUSE)

    def switch_lost(self, switch: Switch) -> None:
        for failover_group in [
            failover_group for failover_group in self._writing if failover_group.out.switch == switch.dpid
        ]:
            self._writing.cancel(failover_group)
            if failover_group.users:
                switch.withdraw(failover_group.group)
        for failover_group, bypass in self._building.items():
            if switch in self._lacking(bypass):
                self._due[failover_group] = None

    def _release(self, bypass: Bypass | None) -> None:
        if bypass:
            self._lanes.release(bypass.tunnel, bypass.lane, self._fabric.now, CAUSE)
