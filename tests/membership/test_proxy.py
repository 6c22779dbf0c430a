"""What a router is told of our members."""

import random

import pytest
from os_ken.lib.packet import igmp, packet

from obsta_ryu.base.groups import Subnet
from obsta_ryu.membership import IgmpSettings, Member, Membership, packets
from obsta_ryu.membership.filters import EXCLUDE, INCLUDE
from obsta_ryu.membership.packets import Query, RecordType
from obsta_ryu.membership.proxy import Proxy

GROUP, MAC = "239.1.1.1", b"\x02" + bytes(5)
A, B, C = SOURCES = "192.0.2.1", "192.0.2.2", "192.0.2.3"


class Rig:
    def __init__(self, **settings):
        self.members, self.now = {}, 100.0
        self.proxy = Proxy(IgmpSettings(**settings), MAC, Subnet(), lambda group: self.members.get(group, []))

    def want(self, *filters, group=GROUP, hosts=("10.0.0.1",)):
        self.members[group] = [Member(0, group, mode, set(sources), set(hosts), 3, False) for mode, sources in filters]
        self.proxy.update(group, self.now)

    def frames(self, seconds=0.0):
        end, sent = self.now + seconds, []
        while self.proxy.next_deadline <= end:
            self.now = max(self.now, self.proxy.next_deadline)
            sent += self.proxy.advance(self.now)
        self.now = end
        return sent

    def records(self, seconds=0.0):
        return [(kind, sources) for frame in self.frames(seconds) for kind, _, sources in packets.decode(frame).records]

    def ask(self, *sources, group=GROUP):
        self.proxy.heard(Query("10.0.0.254", 3, group, 1.0, sources), self.now, 260)


def test_the_changes_of_section_5_1():
    rig = Rig()
    for filters, expected in (
        ([(INCLUDE, [A, B])], [(RecordType.ALLOW, (A, B))]),
        ([(INCLUDE, [B]), (INCLUDE, [C])], [(RecordType.ALLOW, (C,)), (RecordType.BLOCK, (A,))]),
        ([(EXCLUDE, [A, B, C]), (EXCLUDE, [A, B]), (INCLUDE, [B])], [(RecordType.TO_EX, (A,))]),
        ([(EXCLUDE, [B])], [(RecordType.ALLOW, (A,)), (RecordType.BLOCK, (B,))]),
        ([(INCLUDE, [C])], [(RecordType.TO_IN, (C,))]),
        ([], [(RecordType.BLOCK, (C,))]),
    ):
        rig.want(*filters)
        assert rig.records() == rig.records(5) == expected


@pytest.mark.parametrize(("mode", "kind", "wanted"), [(INCLUDE, RecordType.IS_IN, A), (EXCLUDE, RecordType.IS_EX, C)])
def test_the_answers_of_section_5_2(mode, kind, wanted):
    rig = Rig()
    rig.want((mode, [A, B]))
    rig.frames(5)
    rig.ask(A, C)
    rig.ask(group="239.9.9.9")
    assert rig.records(1) == [(RecordType.IS_IN, (wanted,))]
    rig.ask()
    rig.ask(A)
    assert rig.records(1) == [(kind, (A, B))]


@pytest.mark.parametrize("seed", range(10))
def test_a_router_that_loses_a_report_now_and_then_forwards_what_the_members_want(seed):
    choose, rig, router = random.Random(seed), Rig(), Membership(IgmpSettings(max_hosts_per_port=0), MAC)
    router.port_up(0, [Subnet()], rig.now)
    for _ in range(60):
        filters = [
            (choose.choice((INCLUDE, EXCLUDE)), choose.sample(SOURCES, choose.randrange(3)))
            for _ in range(choose.randrange(3))
        ]
        rig.want(*filters)
        lose = choose.random() < 0.3
        for _ in range(50):
            for frame in rig.frames(0.1):
                if not lose:
                    router.receive(0, frame, rig.now)
                lose = False
            router.advance(rig.now)
            for _, frame in router.take().frames:
                rig.proxy.heard(packets.decode(frame), rig.now, 260)
        for source in (*SOURCES, "192.0.2.9"):
            assert bool(router.listeners(source, GROUP)) == any((source in s) == (m == INCLUDE) for m, s in filters)


def test_long_lists_fit_frames_that_another_parser_reads():
    rig, many = Rig(), [f"10.1.{n // 256}.{n % 256}" for n in range(1000)]
    for number in range(500):
        rig.want((EXCLUDE, []), group=f"239.0.{number // 256}.{number % 256}")
    rig.want((INCLUDE, many))
    rig.frames(5)
    for _ in range(100):
        rig.ask(group=None)
    sent = rig.frames(0.9)
    assert max(map(len, sent)) == 1514
    records = [record for frame in sent for record in packet.Packet(frame).get_protocol(igmp.igmpv3_report).records]
    assert sum(record.address != GROUP for record in records) == 500
    assert [source for record in records for source in record.srcs] == many


def test_a_router_that_never_queries_still_gets_reports():
    rig = Rig()
    rig.want((EXCLUDE, []))
    rig.frames(5)
    assert rig.records(260) == [(RecordType.IS_EX, ())] * 2


@pytest.mark.parametrize(("setting", "sender"), [("0.0.0.0", "10.0.0.7"), ("10.0.0.250", "10.0.0.250")])
def test_reports_come_from_an_address_that_the_router_accepts(setting, sender):
    rig = Rig(querier_address=setting)
    rig.proxy.router = "10.0.0.254"
    rig.want((EXCLUDE, []), hosts=["192.168.1.1", "10.0.0.7", "10.0.0.254"])
    sent = rig.frames(5)
    rig.want()
    assert [packets.decode(frame).sender for frame in sent + rig.frames(5)] == [sender] * 4
