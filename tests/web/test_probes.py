"""What a load balancer is told, and what a controller answers that cannot serve a request."""

import pytest

from obsta_ryu.control.cluster_status import FAILING, STUCK, ClusterStatus, Peer, Term
from obsta_ryu.web.api import make_app
from tests.model.world import GROUP, World, host, ring
from tests.web.backing import backing

TOKEN = {"Authorization": "Bearer secret"}
PEERS = (Peer("east", "east:8653", 3, "0.1.0", leads=True),)
LEADER, STANDBY = ClusterStatus("east", Term(9, None, 0), PEERS), ClusterStatus("west", None, PEERS)


@pytest.fixture
def world():
    return World(ring(3), api="0.0.0.0:8653", api_token="secret", algorithm="spt")


@pytest.mark.parametrize("name", ["192.0.2.1:8653", "balancer.example.org"])
def test_the_probes_need_no_token_and_tell_a_stranger_nothing_else(world, name):
    client = make_app(*backing(world)).test_client()

    def get(path, token=()):
        answer = client.get(path, headers={"Host": name, **dict(token)})
        return answer.status_code, *answer.json.values()

    world.controller.cluster_status = LEADER
    assert (get("/healthz"), get("/readyz")) == ((200, "ok"), (200, "leader"))
    for cluster_status in (STANDBY, STANDBY._replace(problem="etcd cannot be used (https://etcd1:2379)")):
        world.controller.cluster_status = cluster_status
        assert (get("/healthz"), get("/readyz")) == ((200, "ok"), (503, "this controller is not ready"))
        assert get("/readyz", TOKEN) == (503, cluster_status.explain())
    others = {rule.rule for rule in client.application.url_map.iter_rules()} - {"/healthz", "/readyz"}
    assert {get(path)[0] for path in others} <= {401, 403}


def test_a_standby_refuses_a_listing_with_its_status_even_if_it_led_at_the_start(world):
    world.stream(host(1), [host(3)])
    settings, ask, commit = backing(world)

    def ask_and_be_deposed(function):
        result = ask(function)
        world.controller.cluster_status = STANDBY
        return result

    client = make_app(settings, ask_and_be_deposed, commit).test_client()
    for query in ("", f"?group={GROUP}"):
        answer = client.get(f"/api/v1/groups{query}", headers=TOKEN)
        assert (answer.status_code, answer.json) == (503, {"error": STANDBY.explain()})


@pytest.mark.parametrize(("trouble", "status"), [(FAILING, 200), (STUCK, 503)])
def test_a_controller_in_trouble_is_not_healthy_and_shows_what_it_can(world, trouble, status):
    client = make_app(*backing(world), lambda: trouble).test_client()
    statuses = [client.get(path, headers=TOKEN).status_code for path in ("/healthz", "/readyz", "/metrics")]
    assert statuses == [503, 503, status]
