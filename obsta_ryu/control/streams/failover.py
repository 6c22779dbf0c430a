"""The bypasses of the setting `fast_failover`."""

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
    """Keeps a bypass for each fast-failover group, and replaces it without loss when the network changes."""

    # `FormerLinks` says which dead links may have returned, and `Slots` makes the groups that need a bypass.
    follows = ("FormerLinks", "Slots")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self._fabric.failover_groups
        self._groups = self._fabric.failover_groups
        self._lanes = self._fabric.bypass_lanes
        self._graph = nx.MultiGraph()  # every link that is up, even if it is drained or stands by
        self._drained: dict[Link, bool] = {}
        # A group passes these four stages. In the first it is not edited, or an update could miss that it is refused.
        self._unconfirmed: dict[FailoverGroup, None] = {}
        self._due: dict[FailoverGroup, None] = {}  # for a search
        self._building: dict[FailoverGroup, Bypass] = {}  # the new bypass's lane is being installed
        self._editing: Pending[FailoverGroup] = Pending()  # their switches have yet to confirm an edit
        self._obstructed: dict[FailoverGroup, None] = {}  # a closed switch may have kept them from their best bypass

    def __iter__(self) -> Iterator[FailoverGroup]:
        """Iterate over the groups that their switches have confirmed."""
        by_port = self._groups.at.values()
        return (group for groups in by_port for group in groups.values() if group not in self._unconfirmed)

    @property
    def settled(self) -> bool:
        return not (self._groups.news or self._unconfirmed or self._due or self._building or self._editing)

    def has_settled(self, tree: InstalledTree) -> bool:
        """Whether each of a tree's fast-failover groups has its bypass, or is known to have none."""
        stages = self._unconfirmed, self._due, self._building, self._editing
        return not any(group in stage for group in tree.failover_groups() for stage in stages)

    def link_changed(self, link: Link, up: bool) -> None:
        for end in link:
            for group in self._groups.at.get(end, {}).values():
                self._update_entry(group)

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        """Search again for the bypasses that are broken or could be better. A change of weights alone moves none."""
        self._take_news()
        topology = self._topology
        drained = {link: topology.is_drained(link) for link in sorted(topology.up)}
        last_resort = 1 + sum(map(topology.weight, drained))
        self._graph = nx.MultiGraph()
        self._graph.add_nodes_from(self._fabric.switches)
        for link, is_drained in drained.items():
            self._graph.add_edge(*link.switches, link, weight=topology.weight(link) + last_resort * is_drained)
        broken = [group for group in self if not self._bypass_is_up(group)]
        for group in [group for group in self if group.pinned != self._should_pin(group)]:
            self._update_entry(group)
        self._due = dict.fromkeys([*broken, *self._due])
        if drained != self._drained:
            may_improve = not drained.items() <= self._drained.items()
            self._due |= dict.fromkeys(self if may_improve else self._building)
            self._drained = drained

    def _switch(self, group: FailoverGroup) -> Switch:
        return self._fabric.switches[group.out.switch]

    def _links(self, group: FailoverGroup, bypass: Bypass) -> list[Link | None]:
        return [self._topology.link_at.get(port) for port in bypass.tunnel.ports(group.out.switch)]

    def _bypass_is_up(self, group: FailoverGroup) -> bool:
        return group.bypass is not None and self._topology.up.issuperset(self._links(group, group.bypass))

    def _bypass_may_work(self, group: FailoverGroup) -> bool:
        """Whether its bypass may be carrying packets, though it crosses a link that we cannot vouch for."""
        if group.bypass is None:
            return group.inherited is not None
        ports = group.bypass.tunnel.ports(group.out.switch)
        return all(may_carry(port, self._topology, self._fabric) for port in ports)

    def switch_ready(self, switch: Switch) -> None:
        for group in self._groups.on(switch.dpid):
            if group not in self._unconfirmed:
                self._update_entry(group)

    def switch_opened(self, switch: Switch) -> None:
        self._due |= self._obstructed

    def next_round(self) -> None:
        for group in list(self._unconfirmed):  # one that was refused may have been taken since
            self._added(group)
        while self._groups.short_of_ids:
            dpid = self._groups.short_of_ids.pop()
            text = f"switch {self._topology.inventory.switch_title(dpid)} has tunnels without fast failover"
            self._journal.warn("failover-refused", dpid, f"{text}: group_id_count is reached")

    @property
    def next_deadline(self) -> float:
        return self._fabric.now if self._due or self._groups.news else math.inf

    def advance(self) -> None:
        self._take_news()
        for group in list(islice(self._due, BATCH)):
            del self._due[group]
            self._build(group, self._search(group))

    def _take_news(self) -> None:
        """Start on the groups that have been added, and let go of those that are no longer used."""
        for group in self._groups.news:
            if group.users:
                self._unconfirmed[group] = None
                self._switch(group).when_confirmed(partial(self._added, group), CAUSE)
            else:
                self._unconfirmed.pop(group, None)
                self._due.pop(group, None)
                self._obstructed.pop(group, None)
                self._release(self._building.pop(group, None))
                self._release(group.bypass)
                group.bypass = None
        self._groups.news.clear()

    def _added(self, group: FailoverGroup) -> None:
        if group in self._unconfirmed and group.users and self._switch(group).holds(group.id):
            del self._unconfirmed[group]
            self._update_entry(group)
            # An adopted bypass stays, if it crosses only links that are up and not drained.
            links = self._links(group, group.bypass) if group.bypass else [None]
            if any(link is None or self._drained.get(link, True) for link in links):
                self._due[group] = None

    def _search(self, group: FailoverGroup) -> Tunnel | None:
        """Find the shortest way to the far switch without the group's link, and without new rules on a closed one."""
        avoided = self._fabric.closed - {group.out.switch, group.far}
        self._obstructed.pop(group, None)
        if avoided:
            self._obstructed[group] = None
        if group.bypass and self._bypass_is_up(group) and any(p.switch in avoided for p in group.bypass.tunnel.transit):
            return group.bypass.tunnel

        def lightest(links: dict[Link, Any]) -> tuple[float, Link | None]:
            usable = [(each["weight"], link) for link, each in links.items() if group.out not in link]
            return min(usable, default=(0, None))

        def weight(one: int, other: int, links: dict[Link, Any]) -> float | None:
            weight, link = lightest(links)
            return None if link is None or one in avoided or other in avoided else weight

        try:
            _, path = nx.bidirectional_dijkstra(self._graph, group.out.switch, group.far, weight)
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
        links = [(near, lightest(self._graph[near][far])[1]) for near, far in pairwise(path)]
        return tunnel_along([link.leaving(near) for near, link in links if link])

    def _build(self, group: FailoverGroup, tunnel: Tunnel | None) -> None:
        """Install a new bypass's lane. The group switches over only once the lane's switches have confirmed it."""
        unfinished = self._building.pop(group, None)
        if not self._fabric.is_ready(group.out.switch):
            self._obstructed[group] = None
        elif tunnel is None:
            if not self._bypass_may_work(group):
                self._switch_over(group, None)
        elif group.bypass is None or group.bypass.tunnel != tunnel:
            bypass = self._building[group] = Bypass(tunnel, self._lanes.acquire(tunnel, self._fabric.now, CAUSE))
            self._fabric.when_confirmed(self._lacking(bypass), partial(self._built, group, bypass), CAUSE)
        self._release(unfinished)

    def _lacking(self, bypass: Bypass) -> list[Switch]:
        switches = [self._fabric.switches[port.switch] for port in bypass.tunnel.transit]
        return [switch for switch in switches if not switch.holds(bypass.lane.key)]

    def _built(self, group: FailoverGroup, bypass: Bypass) -> None:
        if self._building.get(group) is bypass and group.users:
            del self._building[group]
            refused = self._lacking(bypass)  # so that switch is closed for now
            away = not self._fabric.is_ready(group.out.switch)
            if refused or away or not self._topology.up.issuperset(self._links(group, bypass)):
                self._release(bypass)
                self._due[group] = None
            else:
                self._switch_over(group, bypass)

    def _switch_over(self, group: FailoverGroup, bypass: Bypass | None) -> None:
        old, group.bypass, group.inherited = group.bypass, bypass, None
        self._update_entry(group)
        if old:
            self._switch(group).when_confirmed(partial(self._switched_over, group, old), CAUSE)

    def _switched_over(self, group: FailoverGroup, old: Bypass) -> None:
        """Retire a group's old bypass, or go back to it if the switch has missed the edit."""
        unused: Bypass | None = old
        if group.users and self._has_bucket(group, old.output):
            unused, group.bypass = group.bypass, old
            self._due[group] = None
        self._fabric.after_grace_period(partial(self._release, unused))

    def _should_pin(self, group: FailoverGroup) -> bool:
        """Whether a group should use only its bypass: that is up, and its own link is given up.

        A port may be live though its link is dead. But a group that has gone back to its link by itself is left there
        until the link is verified, or given up again.
        """
        if self._topology.far_end(group.out) is not None or not self._bypass_is_up(group):
            return False
        return not (group.out in self._topology.unverified and self._has_bucket(group, Output(group.out.number)))

    def _has_bucket(self, group: FailoverGroup, output: Output) -> bool:
        entry = self._switch(group).wanted.get(group.id)
        return isinstance(entry, Group) and output in entry.outputs

    def _update_entry(self, group: FailoverGroup) -> None:
        """Bring a group's entry up to date. For a switch that is away, that waits until it has reported its ports."""
        switch = self._switch(group)
        if not switch.ready:
            return
        group.pinned = self._should_pin(group)
        if switch.wanted[group.id] != group.entry:
            switch.put(group.entry, CAUSE)
            switch.when_confirmed(self._editing.expect(group), CAUSE)

    def switch_lost(self, switch: Switch) -> None:
        for group in [group for group in self._editing if group.out.switch == switch.dpid]:
            self._editing.cancel(group)
            if group.users:
                switch.withdraw(group.id)
        for group, bypass in self._building.items():
            if switch in self._lacking(bypass):
                self._due[group] = None

    def _release(self, bypass: Bypass | None) -> None:
        if bypass:
            self._lanes.release(bypass.tunnel, bypass.lane, self._fabric.now, CAUSE)
