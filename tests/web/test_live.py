"""The dashboard and the API against Open vSwitch."""

import json
import os
import socket

import pytest
from selenium.webdriver.support.select import Select

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.emulation.scenario import GROUP, announce
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.support import assert_exactly_once, burst, links_taken, ping, raw_socket, ring, set_up_tree
from tests.web.browser import chromium

HOSTILE = "<img src=x onerror=alert(1)>"


def test_a_join_appears_on_the_dashboard(emulate):
    graph = ring(5)
    graph.nodes["s3"]["label"] = HOSTILE
    network, controller = emulate(graph, unicast=True, stream_rates="239.2.0.1=20000")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = Endpoint(*probe.getsockname())
    assert controller.publish(address)
    if (browser := chromium()) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not installed")

    def texts(selector):
        script = (
            "return [...document.querySelectorAll(arguments[0])].map(n => n.parentNode.dataset?.name ?? n.textContent)"
        )
        return sorted(browser.execute_script(script, selector))

    with browser:
        browser.get(f"http://{address}/")
        wait_until(lambda: "No group yet" in texts("#hint")[0], "the empty page", 30)
        assert len(texts("#map .switch")) == 5
        set_up_tree(controller, network.host("s1"), [network.host("s3")])
        wait_until(lambda: texts("#map .receiver") == ["s3"], "the first receiver", 30)
        network.host("s5").join(GROUP)
        wait_until(lambda: texts("#map .receiver") == ["s3", "s5"], "the join", 30)
        assert (texts("#map .source"), texts("#map .transit"), len(texts("#map .tunnel"))) == (["s1"], ["s2"], 2)
        wait_until(lambda: any("+s5:1" in event for event in texts("#events li")), "its event", 30)
        assert len(texts("#costs polyline")) == 2
        network.host("s5").join("239.2.0.1")
        announce(controller, network.host("s1"), "239.2.0.1")
        network.host("s1").send(GROUP, rate=100, count=600)
        wait_until(lambda: len(texts("#map .load")) == 3, "the load", 30)
        assert any("capacity 10000 Mbit/s\nto s2: " in title for title in texts("#map .load"))
        assert f"s3 ({HOSTILE})" in set(texts("#map > text")) & set(texts("#tables span"))
        ping(network.host("s1"), "10.0.0.3")
        with raw_socket(network.host("s4"), 0x0800) as router:
            router.send(frames.query("10.0.0.4"))
        wait_until(lambda: texts("#map .router") == ["s4"], "the router", 30)
        listed = {"10.0.0.4", "router, IGMPv3", "s4 port 1", "10.0.0.1", "10.0.0.3", f"s3 ({HOSTILE}) port 1"}
        wait_until(lambda: listed <= set(texts("#hosts span")), "the hosts", 30)
        Select(browser.find_element("id", "stream")).select_by_index(1)
        wait_until(lambda: "s5 port 1 waits: it needs 20000 Mbit/s" in "".join(texts("#waiting li")), "the waiter", 30)
        set_up_tree(controller, network.host("s2"), [network.host("s4")], "vlan10:ff15::1")
        choice = "vlan10:ff15::1 from fd00:10::2"
        wait_until(lambda: choice in texts("#stream option"), "the stream in a VLAN", 30)
        Select(browser.find_element("id", "stream")).select_by_visible_text(choice)
        wait_until(lambda: (texts("#map .source"), texts("#map .receiver")) == (["s2"], ["s4"]), "its tree", 30)
        assert "VLANs 1" in texts("#status")[0]
        place = "return document.querySelector('[data-name=s3]').getAttribute('transform')"
        before = browser.execute_script(place)
        browser.find_element("id", "zoom-in").click()
        assert browser.execute_script(place) != before
        assert texts("img") == browser.get_log("browser") == []
        loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
        assert all(url.startswith(f"http://{address}/") for url in loaded)


def test_drains_lose_nothing_and_trace_reads_the_switches(emulate, obsta):
    network, controller = emulate(ring(5))
    source, member, api = network.host("s1"), network.host("s3"), controller.api
    receivers, _ = set_up_tree(controller, source, [member])
    burst(source, receivers)

    def packets():
        (finding,) = json.loads(obsta("trace", GROUP, member.address, "--json", "--api", api.address)[1])
        return [(hop["switch"], hop["packets"] >= 20) for hop in finding["hops"]]

    wait_until(lambda: packets() == [(1, True), (2, True), (3, True)], "the counters", 20)
    sender = source.send(GROUP, rate=1000)
    receivers[0].wait_for(sender)
    for changes, hops in (
        ([("switches", {"switch": "s2", "drained": True})], 3),
        ([("switches", {"switch": "s2", "drained": False}), ("links", {"a": "s4", "b": "s5", "drained": True})], 2),
    ):
        for path, body in changes:
            api.request("PUT", path, body)
        wait_until(lambda hops=hops: len(controller.wait_tree(source, GROUP, [member])["edges"]) == hops, "the move")
        receivers[0].wait_for(sender)
    network.set_link("s4", "s5", up=False)
    assert_exactly_once(sender, receivers)
    assert links_taken(network, source, receivers) == {(1, 2), (2, 3)}
