"""The rule "never worse than no controller"."""

from collections.abc import Set

from obsta_ryu.control.feature import Context
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.detour import Detour
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.reach import Reach, find_reach
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.plan import Plan, make_catch_up_plan, make_plan, make_whole_plan
from obsta_ryu.forwarding.route import Route, by_switch
from obsta_ryu.forwarding.rules import Port


class Fallback:
    """Checks a plan before it is deployed, and finds a fallback tree if it would do harm.

    A receiver that may be getting its stream is never dropped for lack of a path that we can vouch for.
    """

    def __init__(self, context: Context, listeners: Listeners, admission: Admission) -> None:
        self._topology, self._fabric = context.topology, context.fabric
        self._listeners = listeners
        self._admission = admission

    def why_obstructed(self, stream: Stream, plan: Plan) -> str | None:
        """Say what a plan has to wait for, as the end of a sentence. None if it can be deployed."""
        inventory = self._topology.inventory
        if obstacles := self._fabric.obstacles(stream.tree, plan):
            return f"{', '.join(map(inventory.switch_title, sorted(obstacles)))} takes rules again"
        if self._drops_unseen(stream, plan):
            return "the switches that its earlier rules lead to have connected"
        leaves_out = stream.reservation.waiting or (stream.slot and stream.slot.unreachable)
        if leaves_out and (stranded := self._stranded(stream, plan.route)):
            return f"there is another path to {', '.join(map(inventory.port_title, sorted(stranded)))}"
        return None

    def is_still_safe(self, stream: Stream, plan: Plan) -> bool:
        """Whether a plan may be committed, though a link has failed or may have come back since it was made."""
        local_repair = plan.route is stream.tree.route and plan.detoured
        return (
            self._builds_on_links(stream, plan)
            and bool(local_repair or self._topology.carries_all(plan.route.uplinks.values()))
            and not (self._drops_unseen(stream, plan) or self._stranded(stream, plan.route, keeps=not plan.renews))
        )

    def nearest(self, stream: Stream, chosen: Route) -> Plan | None:
        """Plan a fallback tree for as many receivers as can be served now. None if the tree is to stay as it is."""
        tree, reach = stream.tree, self._reach(stream)
        if (lags := bool(tree.lagging())) and self._may_catch_up(stream, plan := make_catch_up_plan(tree), reach):
            return plan
        ports = chosen.receiver_ports() | self._stranded(stream, chosen)
        if tree.inherited:  # a second branch to one of its receivers could double the packets
            ports -= tree.inherited.receivers
        plan_for = make_whole_plan if lags else make_plan

        def feasible(route: Route) -> bool:
            plan = plan_for(tree, route)
            drops_older = lags or not plan.dropped.isdisjoint(tree.in_doubt)
            if drops_older and (self._drops_unseen(stream, plan) or self._stranded(stream, route)):
                return False
            clear = not self._fabric.obstacles(tree, plan)
            return clear and self._builds_on_links(stream, plan) and self._admission.has_bandwidth(stream, route)

        detour = Detour(tree.route, by_switch(sorted(ports)), self._topology, self._fabric.closed, feasible)
        route = None if stream.reservation.keep_order else detour.around()
        if route is None:
            route = detour.step_by_step({port.switch for port in reach.ports})
            if not feasible(route):
                return None
        self._admission.hold(stream, route)
        return plan_for(tree, route)

    def _may_catch_up(self, stream: Stream, plan: Plan, reach: Reach) -> bool:
        """Whether the edits that lagging switches have missed can be sent, and would still cut nobody off."""
        tree, route = stream.tree, plan.route
        if self._fabric.obstacles(tree, plan) or (not tree.inherited and self._is_partly_unseen(reach)):
            return False
        served = reach.ports.intersection(self._listeners.to_serve(stream))
        return all(
            route.serves(port) and not tree.detoured and self._topology.carries_all(route.path_to(port.switch))
            for port in served.difference(tree.inherited.receivers if tree.inherited else ())
        )

    def _is_partly_unseen(self, reach: Reach) -> bool:
        return self._admission.paused or reach.unseen_replicas

    def _reach(self, stream: Stream) -> Reach:
        return find_reach(stream.tree, self._topology, self._fabric)

    def _drops_unseen(self, stream: Stream, plan: Plan) -> bool:
        """Whether a plan replaces inherited branches that may have receivers, or paths to keep, out of our sight."""
        tree = stream.tree
        if not (plan.renews and (tree.inherited or tree.in_doubt)):  # a switch in doubt may have kept them
            return False
        reach = self._reach(stream)
        may_reorder = tree.inherited and reach.unseen_paths and stream.reservation.keep_order
        return self._is_partly_unseen(reach) or bool(may_reorder)

    def _stranded(self, stream: Stream, route: Route, keeps: bool = False) -> Set[Port]:
        """Returns the receivers that may be served now, and that a route leaves out though they are not refused.

        `keeps` says that inherited branches stay beside the route.
        """
        tree, reservation = stream.tree, stream.reservation
        left_out = {port for port in self._listeners.to_serve(stream) if not route.serves(port)}
        if keeps and tree.inherited:
            left_out -= tree.inherited.receivers
        if not self._admission.expects_bandwidth(stream):
            left_out -= reservation.waiting.keys()
        return left_out and left_out & self._reach(stream).ports

    def _builds_on_links(self, stream: Stream, plan: Plan) -> bool:
        """Whether each new tunnel crosses only links that are up, as it must: it has no bypass at first."""
        for near, tunnels in plan.changed.items():
            replica = None if plan.renews else stream.tree.replicas.get(near)
            new = [tunnel for tunnel in tunnels if not (replica and tunnel in replica.tunnels)]
            if not all(self._topology.far_end(port) for tunnel in new for port in tunnel.ports(near)):
                return False
        return True
