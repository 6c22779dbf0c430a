"""The controller's state as plain data, ready for JSON."""

import logging
import math
from collections.abc import Sequence
from typing import Any

from obsta_ryu.base.families import V4
from obsta_ryu.base.groups import has_wide_scope, parts_of
from obsta_ryu.control.cluster_status import ClusterStatus
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.operator.diagnosis import why_waiting
from obsta_ryu.control.operator.drains import remaining_uses
from obsta_ryu.control.operator.overrides import DRAIN, Subject, describe
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.addresses import mac_text
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.switch import State, Switch
from obsta_ryu.membership.dialects import DIALECTS
from obsta_ryu.routing import Costs

View = dict[str, Any]


def topology(controller: Controller) -> View:
    picture, switches = controller.topology, controller.fabric.switches
    return {
        "ready": not controller.recovery.active and not picture.stale and controller.flood.settled,
        "unicast": controller.settings.unicast,
        "vlans": sorted(controller.vlans.in_use),
        "failover": failover(controller),
        "switches": [_switch(controller, switches[dpid]) for dpid in sorted(switches)],
        "links": [
            {
                "a": link.a.switch,
                "a_port": link.a.number,
                "b": link.b.switch,
                "b_port": link.b.number,
                "weight": picture.weight(link),
                "delay_ms": picture.inventory.stated("delay_ms", *link.switches),
                "up": link in picture.up,
                "drained": picture.is_drained(link),
                "flood": link in controller.flood.tree,
                **_load(controller, link),
            }
            for link in sorted(picture.up | picture.down)
        ],
    }


def failover(controller: Controller) -> View | None:
    """Count the entries that `fast_failover` adds."""
    if controller.failover is None:
        return None
    groups = list(controller.failover)
    return {
        "settled": controller.failover.settled,
        "groups": len(groups),
        "without_bypass": sum(group.bypass is None for group in groups),
        "flows": controller.fabric.bypass_lanes.rules,
    }


def _load(controller: Controller, link: Link) -> View:
    """Returns a link's capacity and loads. Of parallel links, only the one that carries the trees has a load."""
    capacity, loads = controller.topology.capacity(link), controller.admission.planner.loads
    view: View = {"capacity_mbps": capacity if capacity < math.inf else None}
    in_use = controller.topology.hops.get(link.switches) == tuple(link)
    for way, arc in (("ab", link.switches[::-1]), ("ba", link.switches)):
        view[f"load_{way}_mbps"] = round(loads.load.get(arc, 0.0), 3) + 0.0 if in_use else 0.0
        view[f"streams_{way}"] = len(loads.users.get(arc, ())) if in_use else 0
    return view


def _switch(controller: Controller, switch: Switch) -> View:
    picture = controller.topology
    listed = picture.inventory.graph.nodes.get(switch.dpid, {})
    flows, groups = switch.count_entries()
    ports, access = picture.host_ports(switch.dpid), picture.port_config.access
    return {
        "dpid": switch.dpid,
        "title": picture.inventory.switch_title(switch.dpid),
        "name": picture.inventory.name(switch.dpid),
        "label": listed.get("label") or picture.inventory.name(switch.dpid),
        "state": (State.SYNCING if switch.state is State.READING else switch.state).value,
        "host_ports": [port.number for port in ports],
        "router_ports": [port.number for port in ports if port in controller.routers.by_port],
        "held_ports": [port.number for port in ports if not controller.host_ports.is_forwarding(port)],
        "access_ports": [{"port": port.number, "vlan": access[port]} for port in ports if port in access],
        "bonds": [
            {"port": bond, "members": list(members), "working": sorted(switch.port_map.working & set(members))}
            for bond, members in sorted(switch.port_map.bonds.items())
        ],
        "flows": flows,
        "groups": groups,
        "drained": switch.dpid in picture.drained_switches,
        "branch_cost": picture.branch_cost(switch.dpid),
        "longitude": listed.get("longitude"),
        "latitude": listed.get("latitude"),
    }


def hosts(controller: Controller) -> list[View]:
    return [
        {
            "mac": mac_text(host.name.mac),
            "vlan": host.name.vlan,
            "address": host.address,
            **_port(host.port),
            "age": controller.now - host.heard_at,
        }
        for host in sorted(controller.hosts.by_mac.values(), key=lambda host: (host.port, host.name))
    ]


def routers(controller: Controller) -> list[View]:
    """List the router ports. One of the settings is listed for IPv6 only once it has a router or groups to report."""
    return [
        {
            **_port(router.port),
            "vlan": vlan,
            "protocol": DIALECTS[family].name,
            "up": controller.topology.is_host_port(router.port),
            "static": router.static,
            "learnt_by": sorted(router.learnt_by),
            "addresses": sorted({sender for sender, _ in router.learnt_by.values() if sender}),
            "version": DIALECTS[family].own_version(router.proxy.version(controller.now)),
            "groups": len(router.proxy.merged_membership),
        }
        for router in sorted(
            controller.routers, key=lambda each: (each.port, str(each.subnet.family), each.subnet.vlan)
        )
        for vlan, family in [router.subnet]
        if family is V4
        or not router.static
        or router.learnt_by
        or any(map(has_wide_scope, router.proxy.merged_membership))
    ]


def channels(controller: Controller) -> dict[str, list[str]]:
    return {group: sorted(controller.sources.by_group.get(group, ())) for group in controller.groups()}


def events(controller: Controller) -> list[View]:
    return [
        {
            "number": number,
            "age": controller.now - time,
            "warning": level > logging.INFO,
            "kind": kind,
            "text": text,
            "group": group,
        }
        for number, time, level, kind, text, group in reversed(controller.journal.recent)
    ]


def groups(controller: Controller, names: Sequence[str] | None = None) -> list[View]:
    names = sorted(controller.groups()) if names is None else names
    return [
        {
            "group": each,
            "address": address,
            "vlan": vlan,
            "members": [
                {
                    **_port(member.port),
                    "mode": member.mode,
                    "sources": sorted(member.sources),
                    "hosts": sorted(member.hosts),
                    "version": DIALECTS[family].own_version(member.version),
                    "static": member.static,
                }
                for member in controller.membership.members(each)
            ],
            "trees": [_tree(controller, s) for _, s in sorted(controller.sources.by_group.get(each, {}).items())],
        }
        for each in names
        if each in controller.sources.by_group or controller.membership.members(each)
        for (vlan, family), address, _ in [parts_of(each)]
    ]


def _port(port: Port) -> View:
    return {"switch": port.switch, "port": port.number}


def _tree(controller: Controller, stream: Stream) -> View:
    """Describe the tree that the switches hold. While `settled`, that is the latest one that was chosen."""
    route, slot, reservation = stream.tree.route, stream.slot, stream.reservation
    receivers = stream.tree.receiver_ports()
    waiting = sorted(controller.listeners.of(stream) - receivers)
    return {
        "source": stream.channel.source,
        "root": stream.ingress.switch,
        "port": stream.ingress.number,
        "settled": stream.settled and (controller.failover is None or controller.failover.has_settled(stream.tree)),
        "edges": sorted([hop.out.switch, child] for child, hop in route.uplinks.items()),
        "branch_nodes": sorted(stream.tree.branch_nodes()),
        "tunnels": [
            [near, *(hop.switch for hop in tunnel.transit), tunnel.far]
            for near, onward in stream.tree.tunnels().items()
            for tunnel in onward
        ],
        "receivers": [_port(port) for port in sorted(receivers)],
        "waiting": [_port(port) for port in waiting],
        "reasons": [
            {**_port(port), "code": why.code, "text": why.text}
            for port in waiting
            for why in [why_waiting(controller, stream, port)]
        ],
        "declared_mbps": reservation.rate if reservation.declared else None,
        "measured_mbps": None if stream.gauge.mbps is None else round(stream.gauge.mbps, 3),
        "priority": reservation.priority,
        "keep_order": reservation.keep_order,
        "policed_packets": stream.policed,
        "costs": (slot.costs if slot else Costs())._asdict(),
        "budget": slot.budget if slot else 0.0,
        "deposit": round(slot.deposit, 9) + 0.0 if slot else 0.0,  # or a rounding error shows as -0.00
        "history": [
            {"age": controller.now - time, "cost": cost, "spt": spt} for time, cost, spt in stream.history or ()
        ],
    }


def cluster(controller: Controller) -> View:
    status = controller.cluster_status or ClusterStatus("")
    return {
        "role": controller.role,
        "name": status.name or None,
        "leader": status.leader and status.leader._asdict(),
        "generation": status.term and status.term.generation,
        "controllers": [peer._asdict() for peer in status.peers],
        "etcd_problem": status.problem,
        "etcd_read_only": status.read_only,
        "etcd_effect": status.problem and status.effect,
    }


def writes(controller: Controller) -> View:
    settings, listed = controller.settings, []
    for subject, value in sorted(((Subject.parse(key), value) for key, value in controller.overrides.items()), key=str):
        view: View = {"kind": subject.kind, "switches": list(subject.switches), "value": value}
        if join := subject.join:
            view |= {"port": join.port.number, "group": join.group, "source": join.source}
        listed.append(view | {"text": describe(controller, subject, value)})
    return {"kept_in": "etcd" if settings.cluster else "file" if settings.state else None, "writes": listed}


def drain(controller: Controller, switches: tuple[int, ...]) -> View:
    subject, left = Subject(DRAIN, switches), remaining_uses(controller, switches)
    return {
        "title": subject.title(controller),
        "drained": subject.key in controller.overrides,
        "moving": any(each.why is None for each in left),
        "remaining": [each._asdict() for each in left],
        "waiting": sorted(
            f"{controller.topology.inventory.port_title(port)} waits for bandwidth for {stream.channel}"
            for stream in controller.sources
            for port in stream.refused
        ),
        "drain_time": controller.settings.drain_time,
    }


def statistics(controller: Controller) -> View:
    """Returns the totals since the start. Trees change for membership, reroute, repair or patch (a local repair)."""
    journal = controller.journal
    return {
        "messages": dict(journal.messages),
        "message_bytes": dict(journal.message_bytes),
        "updates": dict(journal.updates),
        "update_seconds": {cause: times.sum for cause, times in journal.update_seconds.items()},
        "problems": dict(journal.problems),
    }
