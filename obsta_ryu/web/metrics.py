"""The controller's metrics for Prometheus. No host can make the number of series grow without bound."""

import collections
import heapq
import math
from collections.abc import Mapping
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import HistogramMetricFamily, Metric

from obsta_ryu.control.cluster_status import STANDBY
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.journal import BUCKETS, Histogram
from obsta_ryu.control.operator import views
from obsta_ryu.forwarding.switch import State

STREAMS_LISTED = 1000  # those with the highest rates
TREE_CHANGES, PROBLEMS = ("membership", "reroute", "repair"), ("malformed", "refused")  # listed even at 0

Family = type[Counter] | type[Gauge]


def _labelled(kind: Family, name: str, help: str, label: str, values: Mapping[str, int], *always: str) -> Metric:
    """A metric with one label. The label's values in `always` are listed even at 0."""
    family = kind(name, help, labels=[label])
    for each, value in sorted({**dict.fromkeys(always, 0), **values}.items()):
        family.add_metric([each], value)
    return family


def _histogram(name: str, help: str, times: Histogram) -> Metric:
    buckets = list(zip([*map(str, BUCKETS), "+Inf"], accumulate(times.counts), strict=True))
    return HistogramMetricFamily(name, help, buckets, times.sum)


def _sharing(controller: Controller) -> list[Metric]:
    loads, name = controller.admission.planner.loads, controller.topology.inventory.name
    load, capacity = (
        Gauge(f"obsta_link_{what}_bits_per_second", help, labels=["from", "to"])
        for what, help in (("load", "What the streams put on a link"), ("capacity", "A link's capacity, if known"))
    )
    for near, far in sorted(controller.topology.hops):
        load.add_metric([name(near), name(far)], round(loads.load.get((far, near), 0) * 1e6))
        if loads.capacity((far, near)) < math.inf:
            capacity.add_metric([name(near), name(far)], round(loads.capacity((far, near)) * 1e6))
    rates = Gauge("obsta_stream_bits_per_second", "A stream's rate", labels=["source", "group", "kind"])
    for stream in heapq.nlargest(STREAMS_LISTED, controller.sources, key=lambda each: each.reservation.rate):
        declared = stream.reservation.rate if stream.reservation.declared else None
        for kind, mbps in (("declared", declared), ("measured", stream.gauge.mbps)):
            if mbps is not None:
                rates.add_metric([*stream.channel, kind], round(mbps * 1e6))
    waiting = sum(len(stream.reservation.waiting) for stream in controller.sources)
    return [
        load,
        capacity,
        rates,
        Gauge("obsta_waiting_receivers", "(port, stream) pairs that wait for capacity", waiting),
        Counter("obsta_policed_packets", "Packets dropped by meters", controller.journal.policed),
    ]


def _failover(controller: Controller) -> list[Metric]:
    if (entries := views.failover(controller)) is None:
        return []
    groups = {"yes": entries["groups"] - entries["without_bypass"], "no": entries["without_bypass"]}
    return [
        _labelled(Gauge, "obsta_failover_groups", "Fast-failover group entries", "bypass", groups),
        Gauge("obsta_failover_flows", "Flow entries of the bypasses", entries["flows"]),
    ]


def _cluster(controller: Controller) -> list[Metric]:
    leader = Gauge("obsta_leader", "0 for a standby, and otherwise 1", controller.role != STANDBY)
    if (status := controller.cluster_status) is None:
        return [leader]
    return [
        leader,
        Gauge("obsta_controllers", "Controllers, as etcd last listed them", len(status.peers)),
        Gauge("obsta_etcd_up", "Whether this controller can read and write etcd", not status.problem),
    ]


class Snapshot:
    """A collector of the values at one moment."""

    def __init__(self, controller: Controller) -> None:
        journal, switches, topology = controller.journal, controller.fabric.switches.values(), controller.topology
        entries = [switch.count_entries() for switch in switches]
        rules = {"flow": sum(flows for flows, _ in entries), "group": sum(groups for _, groups in entries)}
        states = collections.Counter(switch.state.value for switch in switches)
        links = {"up": len(topology.up), "down": len(topology.down)}
        host_ports = [port for dpid in topology.ports for port in topology.host_ports(dpid)]
        held = sum(not controller.host_ports.is_forwarding(port) for port in host_ports)
        latency = "From a join's or leave's report to the last barrier"
        self._metrics = [
            Gauge("obsta_groups", "Groups with a member or a source", len(controller.groups())),
            Gauge("obsta_trees", "(source, group) pairs", sum(map(len, controller.sources.by_group.values()))),
            Gauge("obsta_members", "(port, group) pairs", controller.membership.size),
            Gauge("obsta_hosts", "MAC addresses learnt for unicast", len(controller.hosts.by_mac)),
            Gauge("obsta_router_ports", "Ports of multicast routers", len(controller.routers.by_port)),
            Gauge("obsta_vlans", "Tagged VLANs in use", len(controller.vlans.in_use)),
            Gauge("obsta_held_ports", "Host ports that are not forwarding", held),
            _labelled(Gauge, "obsta_rules", "Table entries on all switches", "kind", rules),
            _labelled(Gauge, "obsta_switches", "Switches", "state", states, *(state.value for state in State)),
            _labelled(Gauge, "obsta_links", "Links", "state", links),
            _labelled(Counter, "obsta_control_messages", "Messages sent to switches", "cause", journal.messages),
            _labelled(Counter, "obsta_control_bytes", "Bytes sent to switches", "cause", journal.message_bytes),
            _labelled(Counter, "obsta_tree_changes", "Changes of trees", "cause", journal.updates, *TREE_CHANGES),
            _labelled(Counter, "obsta_problems", "Refusals and faults", "kind", journal.problems, *PROBLEMS),
            _histogram("obsta_slot_seconds", "The algorithm's time for one slot of one tree", journal.slot_seconds),
            _histogram("obsta_join_latency_seconds", latency, journal.change_seconds),
            *_sharing(controller),
            *_failover(controller),
            *_cluster(controller),
        ]

    def collect(self) -> list[Metric]:
        return self._metrics
