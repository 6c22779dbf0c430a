"""An edit that was lost with a control connection does no harm when the switch returns to another network."""

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.emulation.network import OPENFLOW_PORT
from obsta_ryu.emulation.relay import Relay
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine import sockets
from obsta_ryu.machine.processes import wait_until
from tests.network.stream_rules import wait_only_trees
from tests.network.support import aside, assert_exactly_once, disconnect, line, set_up_tree, wait_switch

RELAY_PORT = 6699
RATE = 100  # packets a second


def connect_by_relay(controller, switch):
    """Give a switch's control connection a TCP port of its own."""
    network = controller.network
    disconnect(controller, switch)
    with network.entered():
        listener = sockets.listen(Endpoint("127.0.0.1", RELAY_PORT))
        network.cleanup.callback(Relay(listener, lambda: Endpoint("127.0.0.1", OPENFLOW_PORT)).close)
    network.ovs.vsctl("set-controller", network.bridges[switch], f"tcp:127.0.0.1:{RELAY_PORT}")
    wait_switch(controller, switch)


def lose_what_the_relay_sends(network):
    divert = f"u32 match ip sport {RELAY_PORT} 0xffff action mirred egress redirect dev nowhere"
    for command in (
        "ip link add nowhere type veth peer name nobody",
        "tc qdisc add dev lo clsact",
        f"tc filter add dev lo egress protocol ip {divert}",
    ):
        network.run(*command.split())


@aside
def test_a_prune_that_a_switch_has_missed_is_not_sent_once_the_link_is_back(emulate):
    network, controller = emulate(line(3), drain_time=0.5, query_response_interval=1)
    source, viewer = network.host("s1"), network.host("s3")
    connect_by_relay(controller, "s1")
    receivers, _ = set_up_tree(controller, source, [viewer])
    sender = source.send(GROUP, rate=RATE, size=200, count=120 * RATE)
    lose_what_the_relay_sends(network)
    network.set_link("s2", "s3", up=False)
    wait_switch(controller, "s1", ready=False)
    assert "no receivers, dropped at s1" in controller.log()

    returned = sender.sent
    network.set_link("s2", "s3", up=True)
    wait_until(lambda: receivers[0].arrivals(sender)[-1][0] > returned, "the stream to return by itself", 10)
    returned = sender.sent
    wait_until(lambda: all(link["up"] for link in controller.api.get("topology")["links"]), "the link to be found")
    disconnect(controller, "s3")  # or a prune would be undone too soon for the switch's cache to show it
    network.set_control("s1", connected=True)
    wait_switch(controller, "s1")
    wait_until(lambda count=sender.sent + RATE: sender.sent > count, "a second of traffic")
    network.set_control("s3", connected=True)
    wait_switch(controller, "s3")
    controller.wait_tree(source, GROUP, [viewer])
    wait_only_trees(network, {(source, GROUP): [viewer]})
    assert_exactly_once(sender, receivers, returned)
