"""A restart or reload breaks nothing that works, whatever else is wrong. A ring of five has its source on s1."""

import pytest

from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.stream_rules import StreamRules, counting_changes, wait_only_trees
from tests.network.support import (
    PROMPT_HOSTS,
    aside,
    assert_exactly_once,
    burst,
    disconnect,
    links_taken,
    ping,
    raw_socket,
    reload,
    restart,
    ring,
    set_up_tree,
    take_address,
    wait_switch,
)

GROUPS, LINK_LOCAL = [f"239.1.1.{n}" for n in range(1, 5)], "224.0.0.251"
RATE = 100
SETTINGS = {"drain_time": 0.5, "query_response_interval": 1}


def start_streams(controller, viewers):
    """`viewers` has the receivers' switches by group. Returns the receivers by sender."""
    network = controller.network
    source = network.host("s1")
    joined = {g: set_up_tree(controller, source, list(map(network.host, viewers[g])), g)[0] for g in viewers}
    return {source.send(group, rate=RATE, size=200): receivers for group, receivers in joined.items()}


def trees(network, viewers):
    return {(network.host("s1"), group): list(map(network.host, switches)) for group, switches in viewers.items()}


def keep_sending(streams, seconds):
    sender = next(iter(streams))
    wait_until(lambda count=sender.sent + seconds * RATE: sender.sent > count, f"{seconds} s of traffic")


def assert_all_exactly_once(streams, start=0):
    for sender in streams:
        sender.stop()
    deliveries = [(each, sender) for sender in streams for each in streams[sender]]
    try:
        for sender, receivers in streams.items():
            assert_exactly_once(sender, receivers, start)
    finally:
        print("lost by each receiver:", [len(each.delivery(sender, start).lost) for each, sender in deliveries])


def links_up(controller):
    return sum(link["up"] for link in controller.api.get("topology")["links"])


@aside
@pytest.mark.parametrize(("take_over", "unicast"), [(restart, False), (reload, True)], ids=["restart", "reload-pim"])
def test_a_link_that_bfd_held_down_during_a_takeover_returns_without_a_loop(emulate, take_over, unicast):
    network, controller = emulate(ring(5), bfd=300, unicast=unicast, recovery_timeout=2, **SETTINGS)
    source, receiver = network.host("s1"), network.host("s3").join(LINK_LOCAL)
    network.set_link("s1", "s2", up=False, silent=True)
    controller.wait_ready()
    take_over(controller)
    controller.wait_ready()
    burst(source, [receiver], LINK_LOCAL, count=3)

    def carried():
        return sum(count.packets for count in network.counters().values())

    def returned():
        assert carried() - before < 5000, f"frames circle, and {receiver.datagrams - 3} link-local ones have arrived"
        return links_up(controller) == 5

    before = carried()
    sender = source.send(LINK_LOCAL, rate=2 * RATE, count=2 * RATE, size=200)  # a probe may end a loop at any moment
    receiver.wait_for(sender)
    network.set_link("s1", "s2", up=True)
    if unicast:
        with raw_socket(source, 0x0800) as router:
            router.send(frames.pim_hello(source.address))
    wait_until(returned, "the link to be taken back", 20)
    sender.wait()
    assert not receiver.delivery(sender).duplicated
    controller.wait_ready()
    burst(source, [receiver], LINK_LOCAL)


@aside
def test_a_takeover_needs_no_room_in_a_table(emulate):
    network, controller = emulate(ring(5), **SETTINGS)
    streams = start_streams(controller, viewers := {group: ["s3"] for group in GROUPS})
    network.limit_table("s3", free=2)
    restart(controller)
    controller.wait_ready()
    wait_only_trees(network, trees(network, viewers))
    assert_all_exactly_once(streams)


def test_a_bypass_stays_while_the_switch_behind_the_cut_has_no_connection(emulate):
    network, controller = emulate(ring(5), fast_failover=True, **SETTINGS)
    streams = start_streams(controller, viewers := {GROUP: ["s2", "s3"]})
    disconnect(controller, "s2")
    network.set_link("s1", "s2", up=False)
    network.ovs.wait_cache()
    noticed = next(iter(streams)).sent + RATE // 4
    wait_until(lambda: links_up(controller) == 4, "the controller to notice the cut", 20)
    keep_sending(streams, 3)
    network.set_control("s2", connected=True)
    controller.wait_ready()
    wait_only_trees(network, trees(network, viewers))
    assert_all_exactly_once(streams, noticed)


@aside
def test_a_second_port_that_started_meanwhile_does_not_get_the_stream(emulate):
    network, controller = emulate(ring(5), **SETTINGS)
    streams, impostor = start_streams(controller, {GROUP: ["s3"]}), network.host("s4")
    take_address(impostor, network.host("s1").address)
    controller.kill()
    duplicate = impostor.send(GROUP, rate=5 * RATE, size=200, count=15_000)
    controller.revive()
    keep_sending(streams, 3)  # longer than the silence after which a source has moved
    ((receiver,),) = streams.values()
    assert len(receiver.arrivals(duplicate)) == 0
    assert [tree["root"] for tree in controller.api.get("groups", group=GROUP)[0]["trees"]] == [1]
    assert_all_exactly_once(streams)


@aside
def test_a_weight_does_not_move_a_keep_order_receiver_on_a_drained_switch(emulate):
    network, controller = emulate(ring(5), keep_order=GROUP, **PROMPT_HOSTS)
    source, viewer, joiner = map(network.host, ("s1", "s3", "s5"))
    receivers, _ = set_up_tree(controller, source, [viewer])
    controller.api.request("PUT", "switches", {"switch": 3, "drained": True})
    assert links_taken(network, source, receivers) == {(1, 2), (2, 3)}
    controller.api.request("PUT", "links", {"a": 2, "b": 3, "weight": 10})
    receivers.append(joiner.join(GROUP))  # its tree is chosen by the new weights
    controller.wait_tree(source, GROUP, [viewer, joiner])
    assert links_taken(network, source, receivers) == {(1, 2), (2, 3), (1, 5)}


@aside
def test_a_switch_that_returns_empty_during_a_takeover_has_all_its_group_ids(emulate):
    network, controller = emulate(ring(5), group_id_count=len(GROUPS), **SETTINGS)
    start_streams(controller, {group: ["s3"] for group in GROUPS[:2]})
    controller.kill()
    network.set_control("s2", connected=False)  # the takeover waits for it
    controller.start()
    wait_switch(controller, "s1")
    disconnect(controller, "s1")
    network.empty_switch("s1")
    network.set_control("s1", connected=True)
    wait_switch(controller, "s1")
    assert not controller.api.get("topology")["ready"]
    network.set_control("s2", connected=True)
    controller.wait_ready()
    streams = start_streams(controller, viewers := {group: ["s3"] for group in GROUPS})
    wait_only_trees(network, trees(network, viewers))
    assert len(network.groups("s1")) == len(GROUPS)
    assert_all_exactly_once(streams)


SEVERAL = {GROUP: ["s2", "s3", "s4"], "239.1.1.2": ["s3"], "vlan10:239.1.1.3": ["s4", "s5"], "ff15::1": ["s3", "s5"]}
EVERYTHING = {"fast_failover": True, "stream_rates": "239.0.0.0/8=2, ff15::/16=1", "unicast": True}


@aside
@pytest.mark.parametrize(
    ("viewers", "settings", "kinds"),
    [
        pytest.param({GROUP: ["s3", "s5"]}, {}, {"root", "replica", "lane", "group"}, id="lone"),
        pytest.param(SEVERAL, SETTINGS | EVERYTHING, {"root", "replica", "lane", "group", "meter"}, id="several"),
    ],
)
def test_a_takeover_with_nothing_changed_replaces_no_rule(emulate, viewers, settings, kinds):
    network, controller = emulate(ring(5), **settings)
    streams = start_streams(controller, viewers)
    if settings.get("unicast"):
        ping(network.host("s1"), network.host("s3").address)
    wait_only_trees(network, trees(network, viewers))
    before = StreamRules(network).entries
    assert {kind for _, kind, _ in before} == kinds
    for take_over in (restart, reload):
        with counting_changes(network) as changes:
            take_over(controller)
            controller.wait_ready()
            keep_sending(streams, 1.5)  # more than a time slot
        assert not changes, f"{take_over.__name__}: {dict(changes)}, of {len(before)} rules"
        assert StreamRules(network).entries == before
    assert_all_exactly_once(streams)
