"""The controller's metrics for Prometheus. No host can make the number of series grow without bound."""

import heapq
import math
from collections import Counter
from collections.abc import Mapping
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from obsta_ryu.control.cluster_status import STANDBY
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.journal import BUCKETS, Histogram
from obsta_ryu.control.operator import views
from obsta_ryu.forwarding.switch import State

STREAMS_LISTED = 1000  # those with the highest rates


def _labelled(family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[str, int], *always: str) -> Metric:
    for label, value in sorted({**dict.fromkeys(always, 0), **values}.items()):
        family.add_metric([label], value)
    return family


def _histogram(name: str, help: str, times: Histogram) -> Metric:
    buckets = list(zip([*map(str, BUCKETS), "+Inf"], accumulate(times.counts), strict=True))
    return HistogramMetricFamily(name, help, buckets, times.sum)


def _sharing(controller: Controller) -> list[Metric]:
    loads, name = controller.admission.planner.loads, controller.topology.inventory.name
    load, capacity = (
        GaugeMetricFamily(f"obsta_link_{what}_bits_per_second", help, labels=["from", "to"])
        for what, help in (("load", "What the streams put on a link"), ("capacity", "A link's capacity, if known"))
    )
    for near, far in sorted(controller.topology.hops):
        load.add_metric([name(near), name(far)], round(loads.load.get((far, near), 0) * 1e6))
        if loads.capacity((far, near)) < math.inf:
            capacity.add_metric([name(near), name(far)], round(loads.capacity((far, near)) * 1e6))
    rates = GaugeMetricFamily("obsta_stream_bits_per_second", "A stream's rate", labels=["source", "group", "kind"])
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
        GaugeMetricFamily("obsta_waiting_receivers", "(port, stream) pairs that wait for capacity", waiting),
        CounterMetricFamily("obsta_policed_packets", "Packets dropped by meters", controller.journal.policed),
    ]


def _failover(controller: Controller) -> list[Metric]:
    if (entries := views.failover(controller)) is None:
        return []
    groups = GaugeMetricFamily("obsta_failover_groups", "Fast-failover group entries", labels=["bypass"])
    return [
        _labelled(groups, {"yes": entries["groups"] - entries["without_bypass"], "no": entries["without_bypass"]}),
        GaugeMetricFamily("obsta_failover_flows", "Flow entries of the bypasses", entries["flows"]),
    ]


def _cluster(controller: Controller) -> list[Metric]:
    cluster_status = controller.cluster_status
    leader = GaugeMetricFamily("obsta_leader", "0 for a standby, and otherwise 1", controller.role != STANDBY)
    if cluster_status is None:
        return [leader]
    return [
        leader,
        GaugeMetricFamily("obsta_controllers", "Controllers, as etcd last listed them", len(cluster_status.peers)),
        GaugeMetricFamily(
            "obsta_etcd_up", "Whether this controller can read and write etcd", not cluster_status.problem
        ),
    ]


class Snapshot:
    """A collector of the values at one moment."""

    def __init__(self, controller: Controller) -> None:
        journal, switches, topology = controller.journal, controller.fabric.switches.values(), controller.topology
        entries = [switch.count_entries() for switch in switches]
        rules = {"flow": sum(flows for flows, _ in entries), "group": sum(groups for _, groups in entries)}
        states = Counter(switch.state.value for switch in switches)
        held = sum(
            not controller.host_ports.is_forwarding(port)
            for dpid in topology.ports
            for port in topology.host_ports(dpid)
        )

        def gauge(name: str, help: str, label: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"obsta_{name}", help, labels=[label])

        def counter(name: str, help: str, label: str) -> CounterMetricFamily:
            return CounterMetricFamily(f"obsta_{name}", help, labels=[label])

        self._metrics = [
            GaugeMetricFamily("obsta_groups", "Groups with a member or a source", len(controller.groups())),
            GaugeMetricFamily(
                "obsta_trees", "(source, group) pairs", sum(map(len, controller.sources.by_group.values()))
            ),
            GaugeMetricFamily("obsta_members", "(port, group) pairs", controller.membership.size),
            GaugeMetricFamily("obsta_hosts", "MAC addresses learnt for unicast", len(controller.hosts.by_mac)),
            GaugeMetricFamily("obsta_router_ports", "Ports of multicast routers", len(controller.routers.by_port)),
            GaugeMetricFamily("obsta_vlans", "Tagged VLANs in use", len(controller.vlans.in_use)),
            GaugeMetricFamily("obsta_held_ports", "Host ports that are not forwarding", held),
            _labelled(gauge("rules", "Table entries on all switches", "kind"), rules),
            _labelled(gauge("switches", "Switches", "state"), states, *(state.value for state in State)),
            _labelled(gauge("links", "Links", "state"), {"up": len(topology.up), "down": len(topology.down)}),
            _labelled(counter("control_messages", "Messages sent to switches", "cause"), journal.messages),
            _labelled(counter("control_bytes", "Bytes sent to switches", "cause"), journal.message_bytes),
            _labelled(
                counter("tree_changes", "Changes of trees", "cause"), journal.updates, "membership", "reroute", "repair"
            ),
            _labelled(counter("problems", "Refusals and faults", "kind"), journal.problems, "malformed", "refused"),
            _histogram("obsta_slot_seconds", "The algorithm's time for one slot of one tree", journal.slot_seconds),
            _histogram(
                "obsta_join_latency_seconds",
                "From a join's or leave's report to the last barrier",
                journal.change_seconds,
            ),
            *_sharing(controller),
            *_failover(controller),
            *_cluster(controller),
        ]

    def collect(self) -> list[Metric]:
        return self._metrics
