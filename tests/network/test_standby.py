"""Two controllers and a real etcd, on Open vSwitch under numbered traffic."""

import re
import signal
import time

import pytest

from obsta_ryu import __version__
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.standby import ControllerPair, cluster_status
from obsta_ryu.errors import UnavailableError
from obsta_ryu.machine.processes import wait_until
from tests.network.support import (
    PROMPT_HOSTS,
    assert_exactly_once,
    ring,
    set_up_tree,
    table,
    wait_no_stale_rule,
)

DRAINED = "s2"  # on the shortest way from s1 to s3


class Scene:
    """A stream round a drained switch, to two receivers that stay and one that has no IGMP."""

    def __init__(self, pair):
        self.pair, self.network = pair, pair.network
        self.source, self.visitor, self.silent, *self.staying = map(self.network.host, ("s1", "s4", "s6", "s3", "s5"))
        self.receivers, tree = set_up_tree(pair, self.source, self.staying)
        assert [1, 2] in tree["edges"]
        self.sender = self.source.send(GROUP, rate=200, size=200)
        pair.api.request("PUT", "switches", {"switch": DRAINED, "drained": True})
        pair.api.request("PUT", "static-joins", {"switch": "s6", "port": self.silent.port, "group": GROUP})
        self.staying.append(self.silent)
        self.serves_a_visit()
        self.tap = self.network.tap()

    def serves_a_visit(self, visit=None):
        visit = visit or self.visitor.join(GROUP)
        visit.wait_for(self.sender)
        self.pair.wait_ready()
        visit.leave()
        wait_no_stale_rule(self.network, self.pair.wait_tree(self.source, GROUP, self.staying, cache=False))

    def roles(self):
        leader = self.pair.leader()
        return leader, next(each for each in self.pair.controllers if each is not leader)

    def tables(self):
        return self.network.each_switch(lambda switch: table(self.network, switch))

    def check(self):
        assert_exactly_once(self.sender, self.receivers)
        seen = {frame.interface.partition("-")[0] for frame in self.tap.frames(self.sender)}
        assert seen == set(self.network.bridges.values()) - {DRAINED}
        assert not re.search("Traceback|second obsta|refused a", self.pair.log())


@pytest.fixture
def scene(ovs, etcd_installed, framework):
    with EmulatedNetwork(ring(6)) as network:
        pair = ControllerPair(network, PROMPT_HOSTS | {"algorithm": "spt", "drain_time": 0.5})
        try:
            pair.start(OBSTA_FRAMEWORK=framework)
            pair.wait_ready()
            yield Scene(pair)
        finally:
            print(pair.log()[-12000:])


def wait_role(controller, role, problem=False):
    def reached():
        view = cluster_status(controller)
        return view and view["role"] == role and bool(view["etcd_problem"]) == problem and (view["leader"] or problem)

    wait_until(reached, f"{controller.name} to be the {role}", 30)


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_a_kill_a_pause_a_cut_a_restart_of_etcd_and_a_clean_stop(scene, framework, obsta):
    pair, network = scene.pair, scene.network
    first, second = scene.roles()
    assert f"on {framework}" in first.log().lower()
    with pytest.raises(UnavailableError, match=f"standby: {first.name} leads, with its API at {first.api.address}"):
        second.api.request("PUT", "switches", {"switch": DRAINED, "drained": False})
    assert second.api.get("statistics")["messages"] == {}
    assert obsta("show", "cluster", "--api", second.api.address)[1].split().count(__version__) == 2

    first.kill()
    scene.serves_a_visit()  # whose join is made while nobody leads
    pair.revive()
    assert scene.roles() == (second, first)

    # The paused leader has a join in its socket when it wakes, ahead of the news that it is replaced.
    second.process.send_signal(signal.SIGSTOP)
    scene.serves_a_visit()
    before = scene.tables()
    second.process.send_signal(signal.SIGCONT)
    wait_role(second, "standby")
    assert scene.tables() == before
    assert scene.roles() == (first, second)

    cut = "unreachable", f"127.0.1.{pair.controllers.index(first) + 1}", "table", "local"
    network.run("ip", "route", "add", *cut)
    wait_role(first, "standby", problem=True)
    wait_until(lambda: "has another master" in first.log(), "the cause to be logged", 10)  # the API may answer first
    scene.serves_a_visit()
    network.run("ip", "route", "del", *cut)
    wait_role(first, "standby")

    pair.etcd.kill()
    killed_at = time.monotonic()
    wait_role(second, "leader", problem=True)
    with pytest.raises(UnavailableError, match=r"not confirmed: etcd cannot be used .*Connection refused"):
        second.api.request("PUT", "switches", {"switch": DRAINED, "drained": False})
    time.sleep(max(killed_at + 2.5 - time.monotonic(), 0))  # longer than the lease
    scene.serves_a_visit()
    pair.etcd.start()
    wait_until(lambda: not any(cluster_status(each)["etcd_problem"] for each in pair.controllers), "etcd")
    wait_until(lambda: all(cluster_status(each)["leader"] for each in pair.controllers), "a leader")
    pair.api.request("PUT", "links", {"a": 1, "b": 2, "weight": 3})

    old, new = scene.roles()
    old.process.terminate()
    assert old.process.wait(10) == 0
    scene.serves_a_visit()
    assert len(new.api.get("writes")["writes"]) == 3
    scene.check()
