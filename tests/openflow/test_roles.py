"""The driver of a standby against scripted answers, for what Open vSwitch does rarely or never."""

import math
import queue
import struct
import time
from types import SimpleNamespace

import pytest

from obsta_ryu.control.cluster_status import ClusterStatus, Term
from obsta_ryu.openflow import roles
from obsta_ryu.openflow.framework import ofproto
from obsta_ryu.openflow.standby import StandbyDriver
from obsta_ryu.startup.configuration import Configuration

ASK, EQUAL, MASTER, SLAVE = range(4)
UNDEFINED = (1 << 64) - 1


class Datapath:
    """It answers role requests as Open vSwitch does, and keeps the types of all other messages."""

    def __init__(self, driver, dpid, generation=UNDEFINED, has_roles=True):
        self.driver, self.id, self.generation, self.has_roles = driver, dpid, generation, has_roles
        self.role, self.xid, self.ports, self.send_q = EQUAL, 0, {}, queue.Queue()
        self.socket, self.unread, self.others, self.closed = self, b"", [], False
        driver.connected(self)

    def send_at_once(self, data):
        self.unread += data
        return len(data)

    def shutdown(self, _):
        self.closed = True

    def tell(self, kind, xid=0, **fields):
        self.driver.received_parsed(SimpleNamespace(datapath=self, msg_type=kind, xid=xid, data=b"", **fields))

    def answer(self):
        while self.driver.advance() and self.unread:
            _, kind, length, xid = struct.unpack_from("!BBHI", self.unread)
            body, self.unread = self.unread[8:length], self.unread[length:]
            if kind != ofproto.OFPT_ROLE_REQUEST:
                self.others.append(kind)
                continue
            role, generation = struct.unpack("!I4xQ", body)
            if not self.has_roles:
                self.tell(ofproto.OFPT_ERROR, xid, type=ofproto.OFPET_BAD_REQUEST, code=ofproto.OFPBRC_BAD_TYPE)
            elif role != ASK and generation < self.generation != UNDEFINED:
                self.tell(ofproto.OFPT_ERROR, xid, type=ofproto.OFPET_ROLE_REQUEST_FAILED, code=ofproto.OFPRRFC_STALE)
            else:
                if role != ASK:
                    self.role, self.generation = role, generation
                self.tell(ofproto.OFPT_ROLE_REPLY, xid, role=self.role, generation_id=self.generation)
        return self


@pytest.fixture
def driver():
    return StandbyDriver(
        Configuration.read(flags={"cluster": "http://127.0.0.1", "algorithm": "spt"}).make_controller()
    )


@pytest.fixture
def skip(monkeypatch):
    """Moves the driver's clock ahead."""
    real, skipped = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: real() + sum(skipped))
    return skipped.append


def elect(driver, generation, previous=None, assured_until=math.inf):
    driver.follow(ClusterStatus("me", Term(generation, previous, assured_until)))


def test_a_standby_asks_for_its_role_and_nothing_else(driver, skip):
    switches = [Datapath(driver, 1, 40), Datapath(driver, 2), Datapath(driver, 3, has_roles=False)]
    for _ in range(30):
        skip(0.5)
        assert [switch.answer().others for switch in switches] == [[]] * 3
    assert [(each.role, each.generation, each.closed) for each in switches[:2]] == [
        (SLAVE, 40, False),
        (SLAVE, 0, False),
    ]
    assert driver.candidacy() == (3, 40)
    elect(driver, 41)
    assert all(ofproto.OFPT_MULTIPART_REQUEST in switch.answer().others for switch in switches)
    assert driver.controller.journal.problems["unfenced"] == 1


@pytest.mark.parametrize(
    "news",
    [
        {"kind": ofproto.OFPT_EXPERIMENTER, "experimenter": 0x4F4E4600, "exp_type": 1911},
        {"kind": ofproto.OFPT_ERROR, "xid": 77, "type": ofproto.OFPET_BAD_REQUEST, "code": ofproto.OFPBRC_IS_SLAVE},
        None,
    ],
)
def test_one_switch_deposes_it_from_all_and_only_a_higher_generation_brings_it_back(driver, news):
    elect(driver, 5)
    first, second = Datapath(driver, 1).answer(), Datapath(driver, 2).answer()
    core, first.role, first.generation = driver.controller, SLAVE, 9
    if news:
        first.tell(**news)
    else:
        Datapath(driver, 3, generation=9).answer()
    elect(driver, 5)
    second.others.clear()
    first.answer()
    assert (driver.controller.role, second.answer().role, second.others) == ("standby", SLAVE, [])
    assert driver.controller is not core and driver.candidacy().spent == 9
    elect(driver, 10)
    assert (first.answer().role, driver.controller.role) == (MASTER, "leader")


def test_the_core_is_kept_through_a_new_term_unless_another_has_led(driver):
    elect(driver, 5)
    switch, core = Datapath(driver, 1).answer(), driver.controller
    elect(driver, 8, previous=5)
    assert (switch.answer().generation, driver.controller) == (8, core)
    elect(driver, 20, previous=15)
    assert (switch.answer().generation, switch.role) == (20, MASTER)
    assert driver.controller is not core and list(driver.controller.fabric.switches) == [1]


def test_a_leader_that_nobody_confirms_leaves_a_restarted_switch_to_a_newer_one_for_a_while(driver, skip):
    elect(driver, 5, assured_until=0)
    restarted = Datapath(driver, 1).answer()
    skip(roles.DOUBT_TIME / 2)
    assert (restarted.answer().role, restarted.others) == (SLAVE, [])
    skip(roles.DOUBT_TIME / 2)
    assert restarted.answer().role == MASTER
    assert Datapath(driver, 2).answer().role == MASTER  # the first would have told of a newer leader


def test_a_dead_connection_to_a_standby_gives_way_to_the_switchs_new_one(driver, skip):
    dead = Datapath(driver, 1).answer()
    new = Datapath(driver, 1)
    for _ in range(roles.ANSWER_TICKS + 2):
        skip(roles.TICK_TIME)
        driver.advance()
    assert (dead.closed, new.answer().role) == (True, SLAVE)
