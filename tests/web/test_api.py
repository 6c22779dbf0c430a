"""The API and the commands that use it, on the model network."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from obsta_ryu.cli.main import build_parser
from obsta_ryu.control.cluster_status import ClusterStatus, Peer, Term
from obsta_ryu.control.operator import overrides
from obsta_ryu.forwarding import pipeline
from obsta_ryu.forwarding.rules import LOCAL, Output, Port, PutFlow
from obsta_ryu.web import access
from obsta_ryu.web.api import make_app
from obsta_ryu.web.server import serve
from tests.model import frames
from tests.model.world import GROUP, World, address, host, ring
from tests.web.backing import backing

WRITER = {"Authorization": "Bearer secret"}
ROOT = Path(__file__).parents[2]


def start(**settings):
    world = World(ring(5), **{"api_token": "secret"} | settings)
    world.stream(host(1), [host(3)])
    return world, make_app(*backing(world)).test_client()


def test_answers_fit_the_description():
    world, client = start(unicast=True, router_ports="s2:2")
    world.inject(host(1), frames.arp(host(1)))
    world.override(overrides.add_static_join, host(4), GROUP)
    world.override(overrides.set_weight, 1, 2, 1)
    peer = Peer("c1", "off", 5, "1", leads=True)
    world.controller.cluster_status = ClusterStatus("c1", Term(7, None, 0), (peer,))
    world.run(0.1)
    spec = client.get("/api/v1/openapi.json").json
    validate(spec)
    routes = {
        (r.rule, m.lower()) for r in client.application.url_map.iter_rules() for m in r.methods - {"HEAD", "OPTIONS"}
    }
    described = {(path, method) for path, methods in spec["paths"].items() for method in methods}
    assert routes - described == {("/static/<path:filename>", "get")}
    for path in (path for path, method in described if method == "get"):
        response = client.get(path, query_string={"group": GROUP, "receiver": "s3:1", "switch": "s3"})
        assert response.status_code == 200
        if content := spec["paths"][path]["get"]["responses"]["200"].get("content"):
            assert response.json
            Draft202012Validator(content["application/json"]["schema"] | {"components": spec["components"]}).validate(
                response.json
            )


def test_a_long_listing_comes_whole():
    world, client = start()
    for number in range(45):
        world.join(host(2), f"239.3.0.{number}")
    world.run(0.1)
    assert len(client.get("/api/v1/groups").json) == 46
    assert client.get("/api/v1/groups?group=239.9.9.9").json == []


def test_overrides():
    world, client = start(algorithm="spt")
    join = {"switch": "s2", "port": 2, "group": GROUP}
    assert client.put("/api/v1/static-joins", json=join, headers=WRITER).status_code == 200
    assert set(world.reached(host(1))) == {host(3), host(2, 2)}
    assert client.delete("/api/v1/static-joins", json=join, headers=WRITER).status_code == 200
    for path, change, hops in (
        ("links", {"a": 2, "b": 3, "weight": 9}, 3),
        ("links", {"a": 2, "b": 3, "weight": None}, 2),
        ("switches", {"switch": 2, "drained": True}, 3),
    ):
        assert client.put(f"/api/v1/{path}", json=change, headers=WRITER).status_code == 200
        world.run(1.1)
        assert (world.reached(host(1)), len(world.links_used())) == ({host(3): 1}, hops)


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("links", {"a": 1, "b": 3, "drained": True}, "no link between s1 and s3"),
        ("links", {"a": 1, "b": 2, "weight": float("nan")}, "weight"),
        ("links", {"a": 1, "b": 2, "weight": "5"}, "weight cannot be"),
        ("links", {"a": 1, "b": 2, "drain": True}, "JSON object"),
        ("switches", {"switch": "s99", "drained": True}, "never connected"),
        ("static-joins", {"switch": 1, "port": 2, "group": "10.0.0.1"}, "not a multicast group"),
        ("static-joins", {"switch": 1, "port": "2", "group": GROUP}, "port cannot be"),
        ("static-joins", [], "JSON object"),
    ],
)
def test_bad_overrides(path, body, cause):
    response = start()[1].put(f"/api/v1/{path}", json=body, headers=WRITER)
    assert response.status_code == 400
    assert cause in response.json["error"]


def test_access():
    def status(client, method="GET", **headers):
        path, body = ("topology", None) if method == "GET" else ("switches", {"switch": 2, "drained": False})
        return client.open(f"/api/v1/{path}", method=method, json=body, headers=headers).status_code

    local, public, tokenless = start()[1], start(api="0.0.0.0:8653")[1], start(api_token="")[1]
    assert status(local) == status(local, Host="[::1]:8653", Origin="http://[::1]:8653") == 200
    assert status(local, Host="evil.example") == status(local, Origin="http://evil.example") == 403
    assert status(local, "PUT") == status(local, "PUT", Authorization="Bearer wrong") == status(public) == 401
    assert status(local, "PUT", Origin="null", **WRITER) == status(tokenless, "PUT", Authorization="Bearer ") == 403
    assert status(public, Host="192.0.2.1:8653", **WRITER) == status(public, Authorization="Basic OnNlY3JldA==") == 200
    assert status(public, Host="evil.example") == status(public, Host="evil.example", Authorization="Bearer x") == 403
    assert status(public, Host="evil.example", Origin="http://other.example", **WRITER) == 403


def test_a_scrape_by_any_name_needs_only_the_token(monkeypatch):
    monkeypatch.setattr(socket, "getfqdn", lambda: "Controller.example.org")
    monkeypatch.setattr(access, "_machine_names", access._machine_names.__wrapped__)
    client = start(api="0.0.0.0:8653")[1]
    for name in ("controller.example.org:8653", "controller.example.org.:8653"):
        assert client.get("/metrics", headers={"Host": name}).status_code == 401  # so a browser asks for it
        assert client.get("/metrics", headers={"Host": name, **WRITER}).status_code == 200
    assert client.get("/metrics", headers={"Host": "alias.example.org", **WRITER}).status_code == 200


def test_rules_that_a_switch_refused_are_not_counted():
    world, client = start()
    world.refuse = lambda dpid, message: isinstance(message, PutFlow)
    world.plug(4, 5)
    world.run(0.1)
    assert world.logged("refused a flow")
    counted = {
        each["dpid"]: (each["flows"], each["groups"]) for each in client.get("/api/v1/topology").json["switches"]
    }
    assert counted == {dpid: (len(world.flows(dpid)), len(world.groups(dpid))) for dpid in world.switches}


def test_metrics():
    world, client = start()
    world.join(host(4))
    world.inject(host(2), frames.report("10.0.0.9", frames.TO_EXCLUDE, [GROUP])[:-1] + b"\xff")
    world.run(2)
    families = text_string_to_metric_families(client.get("/metrics").text)
    values = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert (values["obsta_groups",], values["obsta_members",], values["obsta_problems_total", "malformed"]) == (1, 2, 1)
    assert values["obsta_rules", "flow"] == sum(len(world.flows(dpid)) for dpid in world.switches)
    assert values["obsta_join_latency_seconds_count",] == 1


def test_trace_names_each_cause():
    world, client = start(denied_groups="239.9.0.0/16")

    def why(receiver, group=GROUP):
        return client.get("/api/v1/trace", query_string={"group": group, "receiver": receiver}).json[0]

    assert [hop["rule"] for hop in why(address(host(3)))["hops"]] == ["root", "tunnel", "replica"]
    assert (why("10.9.9.9")["code"], why("s3:1", "239.9.0.1")["code"]) == ("no-report", "filtered")
    world.join(host(4), "239.2.2.2")
    world.inject(host(2), frames.report("10.0.0.2", frames.ALLOW, [GROUP], sources=["10.8.8.8"]))
    world.run(0.1)
    assert (why("s4:1", "239.2.2.2")["code"], why("10.0.0.2")["code"]) == ("no-source", "filtered")
    world.switches[5].flow_limit = 0
    world.join(host(5))
    world.run(0.1)
    assert why("s5:1")["code"] == "rule-refused"
    table = world.switches[2].flows
    del table[
        next(
            key
            for key, flow in table.items()
            if flow.note.outputs[:1] == (Output(4),) and key[1] == pipeline.Priority.LANE
        )
    ]
    assert (why("s3:1")["code"], why("s3:1")["hops"][-1]["switch"]) == ("broken", 2)
    world.set_ports(world.ends(2, 3) + world.ends(3, 4), up=False)
    world.run(0.1)
    assert why("s3:1")["code"] == "unreachable"


def test_hosts_and_routers_are_shown_traced_and_counted(obsta, tmp_path):
    world, client = start(api=f"unix:{tmp_path}/api", unicast=True, max_unicast_hosts=2)
    serve(*backing(world))
    world.set_ports([Port(2, LOCAL)], up=True)
    world.run(1)
    for port in (host(1), Port(2, LOCAL), host(4)):
        world.introduce([port])
    world.inject(host(5), frames.query("10.1.0.5", version=2))
    world.run(0.1)

    def run(*words):
        status, output, error = obsta(*words, "--api", world.settings.api)
        return status, [line.split() for line in (output + error).splitlines()]

    assert [row[:4] for row in run("show", "hosts")[1][1:]] == [
        ["02:00:0a:01:00:01", "10.1.0.1", "s1", "1"],
        ["02:00:0a:fe:00:02", "10.254.0.2", "s2", "LOCAL"],
    ]
    assert run("show", "routers")[1][1] == ["s5", "1", "yes", "no", "query", "10.1.0.5", "2", "1", "IGMP", "-"]
    assert "1,2,LOCAL" in run("show", "switches")[1][2]
    assert [row[7] for row in run("show", "links")[1]].count("yes") == 4
    for receiver in ("10.254.0.2", "s2:LOCAL", "02:00:0A:FE:00:02"):
        status, (_, _, *hops) = run("trace", "10.1.0.1", receiver)
        assert (status, hops) == (0, [["s1", "1", "unicast", "0", "3"], ["s2", "3", "unicast", "0", "LOCAL"]])
    for words, status, code in (
        (("10.1.0.1", "10.1.0.4"), 1, "refused:"),
        (("10.9.9.9", "10.1.0.1"), 1, "no-host:"),
        (("10.1.0.1", "s1:3"), 1, "unreachable:"),
        (("224.0.0.251", "10.1.0.1"), 0, "flooded:"),
        ((GROUP, "s5:1"), 0, "delivered:"),
        (("who", "10.1.0.1"), 2, "'who'"),
    ):
        result, (first, *_) = run("trace", *words)
        assert (result, code in first) == (status, True), first
    join = {"switch": 2, "port": "LOCAL", "group": GROUP}
    assert client.put("/api/v1/static-joins", json=join, headers=WRITER).status_code == 200
    assert Port(2, LOCAL) in world.reached(host(1))
    assert {"obsta_hosts 2.0", "obsta_router_ports 1.0", "obsta_held_ports 0.0"} <= set(
        client.get("/metrics").text.splitlines()
    )


def test_without_unicast_the_commands_say_so(obsta, tmp_path):
    world, _ = start(api=f"unix:{tmp_path}/api")
    serve(*backing(world))
    assert "only with the setting unicast" in obsta("show", "hosts", "--api", world.settings.api)[1]
    status, _, error = obsta("trace", "10.1.0.1", "10.1.0.3", "--api", world.settings.api)
    assert (status, error) == (2, "obsta: 10.1.0.1 is not a multicast group, and the setting unicast is off\n")


def test_commands_beside_slow_clients(obsta, tmp_path, caplog):
    world, _ = start(api=f"unix:{tmp_path}/api")
    serve(*backing(world))
    slow = [socket.socket(socket.AF_UNIX) for _ in range(20)]
    for each in slow:
        each.connect(f"{tmp_path}/api")
        each.send(b"GET /api/v1/groups HT")

    def run(*words):
        return obsta(*words, "--api", world.settings.api)

    for subject, expected in (
        ("groups", "239.1.1.1  10.1.0.1"),
        ("tree", "`- s3: receiver on port 1, tunnel of 2 links"),
        ("members", "exclude"),
        ("links", "s4"),
        ("switches", "ready"),
    ):
        assert expected in run("show", subject)[1]
        assert json.loads(run("show", subject, "--json")[1])
    assert (run("trace", GROUP, "s3:1")[0], run("trace", GROUP, "s4:1")[0], run("trace", GROUP, "who")[0]) == (0, 1, 2)
    for each in slow:
        each.close()
    serve(*backing(world))
    assert "forwarding goes on without it" in caplog.text
    assert "no controller answers" in obsta("show", "groups", "--api", f"unix:{tmp_path}/none")[2]


def test_check_config(tmp_path):
    def check(path):
        return subprocess.run([sys.executable, "-m", "obsta_ryu", "check-config", path], capture_output=True, text=True)

    assert "algorithm = obsta+" in check(ROOT / "deploy" / "obsta.conf").stdout
    for content, cause in (
        ("[obsta]\napi = 0.0.0.0:80\n", "api_token"),
        ("[DEFAULT]\nofp_tcp_listen_port = x\n", "ofp_tcp_listen_port"),
    ):
        (tmp_path / "bad.conf").write_text(content)
        result = check(tmp_path / "bad.conf")
        assert (result.returncode, cause in result.stderr, "Traceback" in result.stderr) == (2, True, False)


def test_help_has_examples_and_imports_nothing_heavy():
    def commands(parser):
        for action in parser._subparsers._group_actions if parser._subparsers else ():
            for each in action.choices.values():
                yield from (each, *commands(each))

    found = list(commands(build_parser()))
    assert len(found) >= 15
    assert all(each.prog.split()[-1] in each.format_help().partition("example:")[2] for each in found)
    script = "import sys; from obsta_ryu.cli.main import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"numpy", "networkx", "numba", "flask", "ryu", "mininet"}.isdisjoint(loaded)


def test_loads_rates_and_waiters_are_shown_everywhere(obsta, tmp_path):
    settings = {"link_capacity": 10, "stream_rates": "239.0.0.0/8=6", "api": f"unix:{tmp_path}/api"}
    world = World(ring(3), **settings)
    world.rates, world.policed = {GROUP: 7}, 12
    for group in (GROUP, "239.1.1.2", "239.1.1.3"):
        world.stream(host(1), [host(2)], group)
    world.run(10)
    serve(*backing(world))
    client = make_app(*backing(world)).test_client()

    def run(*words):
        status, output, _ = obsta(*words, "--api", settings["api"])
        return status, output.splitlines()

    assert run("show", "links")[1][1].split()[-5:] == ["10.00", "6.00", "0.00", "1", "0"]
    reason = "no-capacity: it needs 6 Mbit/s at priority 0, and the link from s1 to s2 carries 6 of its 10 Mbit/s"
    *_, row, waiter = run("show", "groups")[1]
    assert (row.split()[-2:], waiter) == (["6.00", "1"], f"(10.1.0.1, 239.1.1.3): s2 port 1 waits: {reason}")
    assert run("show", "tree", "239.1.1.3")[1][-1] == f"s2 port 1 waits: {reason}"
    assert run("trace", "239.1.1.3", "s2:1") == (1, [f"from 10.1.0.1: {reason}"])
    assert run("trace", GROUP, "s2:1")[0] == 0
    families = text_string_to_metric_families(client.get("/metrics").text)
    values = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
    assert values["obsta_link_load_bits_per_second", "s1", "s2"] == 6e6
    assert values["obsta_link_load_bits_per_second", "s2", "s1"] == 0
    assert values["obsta_link_capacity_bits_per_second", "s2", "s1"] == 1e7
    assert values["obsta_stream_bits_per_second", GROUP, "declared", "10.1.0.1"] == 6e6
    assert values["obsta_stream_bits_per_second", GROUP, "measured", "10.1.0.1"] == pytest.approx(7e6, rel=0.05)
    assert (values["obsta_waiting_receivers",], values["obsta_policed_packets_total",]) == (1, 36)


def test_fast_failover_is_reported_and_traced_through():
    world, client = start(fast_failover=True)
    (finding,) = client.get("/api/v1/trace", query_string={"group": GROUP, "receiver": address(host(3))}).json
    assert (finding["code"], [hop["rule"] for hop in finding["hops"]]) == ("delivered", ["root", "tunnel", "replica"])
    access = sum(group.failover for dpid in world.switches for group in world.groups(dpid))
    assert client.get("/api/v1/topology").json["failover"]["groups"] == access > 0
    assert f'obsta_failover_groups{{bypass="yes"}} {access}.0' in client.get("/metrics").text
