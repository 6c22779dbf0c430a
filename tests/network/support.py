import contextlib
import re
import signal
import socket
import sys
import time

import networkx as nx
import pytest

from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.scenario import GROUP, announce
from obsta_ryu.machine.processes import wait_until

# For a small emulation that mostly waits, and whose result does not depend on time. It need not wait for its turn.
aside = pytest.mark.xdist_group("aside")
RYU_MANAGER = (sys.executable, "-m", "ryu.cmd.manager")
PROMPT_HOSTS = {"query_response_interval": 0.1}  # or for the first 10 s each leave would wait for its queries


def ring(size):
    return nx.cycle_graph([f"s{n}" for n in range(1, size + 1)])


def line(size):
    return nx.path_graph([f"s{n}" for n in range(1, size + 1)])


@contextlib.contextmanager
def controlling(network, command=(), environment=None, **settings):
    """A controller that has found the network."""
    controller = ControllerProcess(network, settings, command)
    controller.log_file.write_text("")
    try:
        controller.start(**environment or {})
        controller.wait_ready()
        yield controller
    finally:
        controller.kill()
        network.traffic.clear()
        print(controller.log()[-6000:])
    assert "Traceback" not in controller.log()


def restart(controller):
    """Kill the controller and start another. Returns without waiting for the takeover."""
    controller.kill()
    controller.start()


def reload(controller):
    """Send SIGHUP after a change that needs a takeover, but no other rules. Returns what the controller says to it."""

    def answers():
        return [event for event in controller.api.get("events") if event["kind"] == "settings"]

    text, before = controller.config_file.read_text(), max((event["number"] for event in answers()), default=-1)
    horizon = max(map(int, re.findall(r"horizon = (\d+)", text)), default=195) + 1
    controller.config_file.write_text(re.sub(r"horizon = .*\n", "", text) + f"horizon = {horizon}\n")
    controller.process.send_signal(signal.SIGHUP)
    return wait_until(lambda: [each for each in answers() if each["number"] > before], "the reload", 30, 0.01)[0][
        "text"
    ]


def wait_switch(controller, switch, ready=True):
    def is_ready():
        states = {each["dpid"]: each["state"] for each in controller.api.get("topology")["switches"]}
        return states.get(controller.network.dpids[switch]) == "ready"

    wait_until(lambda: is_ready() == ready, f"{switch} to {'connect' if ready else 'be lost'}", 30)


def wait_takeover(controller):
    """Until a new controller has every switch and is ready, whichever links it has found."""
    for switch in controller.network.bridges:
        wait_switch(controller, switch)
    wait_until(lambda: controller.api.get("topology")["ready"], "the takeover", 30)


def disconnect(controller, switch):
    """Take a switch's control connection away, and wait until the controller has noticed."""
    controller.network.set_control(switch, connected=False)
    wait_switch(controller, switch, ready=False)


def take_address(host, address):
    """Have a host send from another's IPv4 address."""
    host.run("ip", "address", "flush", "dev", host.interface)
    host.run("ip", "address", "add", f"{address}/8", "dev", host.interface)
    host.run("ip", "route", "replace", "224.0.0.0/4", "dev", host.interface)


def empty_tables(network):
    """Open vSwitch empties a bridge when it loses its last controller."""
    for change in (["del-controller", "{}"], ["set-controller", "{}", "tcp:127.0.0.1:6653"]):
        network.ovs.vsctl(*(word.format(bridge) for bridge in network.bridges.values() for word in ("--", *change)))


def raw_socket(host, protocol):
    with host.namespace.entered():
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(protocol))
    raw.bind((host.interface, protocol))
    raw.settimeout(30)
    return raw


def table(network, switch):
    return sorted((f.table, f.priority, str(f.match), f.actions) for f in network.flows(switch)), network.groups(switch)


def set_up_tree(controller, source, hosts, group=GROUP):
    """Returns the hosts' sockets, and the tree. The joins come first, so that no smaller tree leaves rules behind."""
    receivers, ports = [host.join(group) for host in hosts], {(host.switch, host.port) for host in hosts}

    def members():
        return {(m["switch"], m["port"]) for each in controller.api.get("groups", group=group) for m in each["members"]}

    wait_until(lambda: ports <= members(), "the joins", 30, 0.01)
    announce(controller, source, group)
    return receivers, controller.wait_tree(source, group, hosts)


def assert_exactly_once(sender, receivers, start=0):
    """Stops the sender."""
    sender.stop()
    for receiver in receivers:
        receiver.wait_for(sender)
        deadline = time.monotonic() + 2  # the first packets go by the controller, so the last can overtake them
        while (delivery := receiver.delivery(sender, start)).lost and time.monotonic() < deadline:
            time.sleep(0.02)
        assert delivery.exactly_once, delivery


def burst(source, receivers, group=GROUP, count=20):
    sender = source.send(group, count=count)
    sender.wait()
    assert_exactly_once(sender, receivers)
    return sender


def links_taken(network, source, receivers, group=GROUP):
    """Sends some packets. Returns the (from, to) pairs of datapath ids, each of which carried all of them."""
    tap = network.tap()
    sender = burst(source, receivers, group)
    hops = {into.interface: (out.switch, into.switch) for link in network.links for out, into in (link, link[::-1])}
    crossings = [hops[frame.interface] for frame in tap.frames(sender) if frame.interface in hops]
    tap.close()
    assert len(crossings) == len(set(crossings)) * sender.sent
    return set(crossings)


def group_of(flow):
    address = flow.match.get("nw_dst") or flow.match.get("ipv6_dst")
    return f"vlan{flow.match['dl_vlan']}:{address}" if "dl_vlan" in flow.match else address


def holders(network, group=GROUP):
    """The switches that have a flow for the group, once for each, and those with a group entry likewise."""
    flows, groups = network.each_switch(network.flows), network.each_switch(network.groups)
    return (
        sorted(network.dpids[node] for node in flows for flow in flows[node] if group_of(flow) == group),
        sorted(network.dpids[node] for node in groups for _ in groups[node]),
    )


def wait_log(controller, text, count=1):
    wait_until(lambda: controller.log().count(text) >= count, f"{text!r} in the log", 30)


def wait_audits(api, count):
    """Wait until the controller has made `count` more audits. Routine audits take the switches in turn."""

    def started():
        return api.get("statistics")["messages"]["read"] // 2  # each is a request and a barrier

    target = started() + count + 1  # the start of one more leaves the last its time to be answered
    wait_until(lambda: started() >= target, f"{count} audits", 60)


def fixed_flows(switches, links, hosts, components=1):
    """How many flows a network holds with no group and no unicast."""
    return 41 * switches + 6 * links + 2 * (switches - components) + 5 * hosts


def wait_no_stale_rule(network, tree):
    """Until the switches hold what one tree needs, and nothing else."""
    replicas = sorted({tree["root"], *(tunnel[-1] for tunnel in tree["tunnels"])})
    transit = sum(len(tunnel) - 2 for tunnel in tree["tunnels"])
    needed = fixed_flows(len(network.bridges), len(network.links), len(network.hosts)) + len(replicas) + transit
    wait_until(lambda: holders(network) == (replicas, tree["branch_nodes"]), "no stale replica", 20)
    wait_until(lambda: sum(map(len, network.each_switch(network.flows).values())) == needed, "no stale flow", 20)


def ping(host, address, count=3, interval=0.05):
    """Every ping is answered, and none twice."""
    output = host.run("ping", "-n", "-c", count, "-i", interval, "-W", 5, address)
    assert f"{count} received, 0% packet loss" in output, output
