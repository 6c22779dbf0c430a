"""The state machine, once for IGMP and once for MLD in a VLAN."""

from socket import inet_aton, inet_ntoa

import pytest

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.groups import Subnet, parts_of
from obsta_ryu.base.vlans import split_tags, vlan_of
from obsta_ryu.errors import InputError
from obsta_ryu.membership import IgmpSettings, Membership
from obsta_ryu.membership.packets import Query, RecordType, decode, encode_query
from tests.membership.wire import frame, older, v3

IS_IN, IS_EX, TO_IN, TO_EX, ALLOW, BLOCK = RecordType
G, HOST, OTHER, NO_ADDRESS = "239.1.1.1", "10.9.0.1", "10.9.0.2", "0.0.0.0"
SOURCES = {letter: f"10.0.0.{ord(letter)}" for letter in "abcdez"}
ALL = "abcdez"


@pytest.fixture(params=[Subnet(0, V4), Subnet(7, V6)], ids=["IGMP", "MLD"], autouse=True)
def subnet(request, monkeypatch):
    monkeypatch.setattr(Port, "subnet", request.param)
    return request.param


class Port:
    """A router with one port. Sources are letters, and z is one that no report names.

    The tests speak of IPv4 addresses. For MLD, those are the last four bytes.
    """

    subnet = Subnet()

    def __init__(self, **settings):
        if self.subnet.family is V6 and "querier_address" in settings:
            settings["mld_querier_address"] = self.address(settings["querier_address"])
        self.router, self.now, self.notices = Membership(IgmpSettings(**settings), bytes(6)), 0, []
        self.up(0)
        self.first = self.queries()

    def address(self, ipv4):
        if self.subnet.family is V4:
            return ipv4
        prefix = {"0": "::", "224": "ff02::", "232": "ff35::", "239": "ff15::"}.get(ipv4.split(".")[0], "fe80::")
        return V6.text(V6.packed(prefix)[:12] + inet_aton(ipv4))

    def name(self, group):
        return group and f"vlan{self.subnet.vlan}:" * bool(self.subnet.vlan) + self.address(group)

    def up(self, now, just_plugged=False):
        self.router.port_up(1, [self.subnet], now, just_plugged)

    def hear(self, kind, letters="", host=HOST, group=G):
        group, sources = self.address(group), [self.address(SOURCES[letter]) for letter in letters]
        message = older(kind, group) if isinstance(kind, str) else v3((kind, group, sources))
        self.router.receive(1, frame(self.address(host), message), self.now, self.subnet.vlan)

    def hear_query(self, sender, version, group, *more):
        query = Query(self.address(sender), version, self.name(group), *more)
        self.router.receive(1, encode_query(query, bytes(6)), self.now, self.subnet.vlan)

    def until(self, time):
        while self.router.next_deadline <= time:
            self.router.advance(self.router.next_deadline)
        self.now = time
        return self.forwarded()

    def forwarded(self, group=G):
        return "".join(
            letter
            for letter, source in SOURCES.items()
            if self.router.listeners(self.address(source), self.name(group))
        )

    def queries(self):
        output = self.router.take()
        self.notices += [notice.kind for notice in output.notices]
        return [self._read(*split_tags(each)) for _, each in output.frames]

    def _read(self, frame, tag):
        assert vlan_of(tag) == self.subnet.vlan
        query = decode(frame)
        group, *sources = (each and inet_ntoa(parts_of(each).packed[-4:]) for each in (query.group, *query.sources))
        return query._replace(group=group, sources=tuple(sources))

    def asked(self):
        letters = {source: letter for letter, source in SOURCES.items()}
        return sorted("".join(sorted(letters[s] for s in q.sources)) or "G" for q in self.queries() if q.group == G)


# The state is INCLUDE {a, b}, or EXCLUDE with X = {a, b} and Y = {c, d}, set at time 0. The record, at time 100,
# names {b, c, e}. Nobody answers. Forwarded: at once; after the queries; and once the first state has run out.
@pytest.mark.parametrize(
    ("mode", "kind", "asked", "at_once", "after_queries", "later"),
    [
        ("include", IS_IN, [], "abce", "abce", "bce"),
        ("include", ALLOW, [], "abce", "abce", "bce"),
        ("include", IS_EX, [], "abdz", "abdz", "adz"),
        ("include", TO_EX, ["b"], "abdz", "adz", "adz"),
        ("include", BLOCK, ["b"], "ab", "a", ""),
        ("include", TO_IN, ["a"], "abce", "bce", "bce"),
        ("exclude", IS_IN, [], "abcez", "abcez", "bce"),
        ("exclude", ALLOW, [], "abcez", "abcez", "bce"),
        ("exclude", IS_EX, [], "abdez", "abdez", "adez"),
        ("exclude", TO_EX, ["be"], "abdez", "adz", "adz"),
        ("exclude", BLOCK, ["be"], "abez", "az", ""),
        ("exclude", TO_IN, ["G", "a"], "abcez", "bce", "bce"),
    ],
)
def test_the_tables_of_section_6_4(mode, kind, asked, at_once, after_queries, later):
    port = Port()
    if mode == "exclude":
        port.hear(IS_EX, "cd", NO_ADDRESS)
    port.hear(IS_IN, "ab", NO_ADDRESS)
    port.until(100)
    port.queries()
    port.hear(kind, "bce", NO_ADDRESS)
    assert (port.asked(), port.forwarded()) == (asked, at_once)
    assert port.until(101.9) == at_once
    assert port.asked() == asked
    assert (port.until(102), port.until(259), port.until(260)) == (after_queries, after_queries, later)
    assert port.until(360) == ""
    assert port.router.groups() == set()


def test_general_queries(subnet):
    port = Port()
    sender = NO_ADDRESS if subnet.family is V4 else "fe80::ffff:ffff:ffff:ffff"
    assert port.first == [Query(sender, 3, None, 10, (), False, 2, 125)]
    counts = [(port.until(time), len(port.queries()))[1] for time in (31, 31.25, 156, 156.25, 281.25)]
    assert counts == [0, 1, 0, 1, 1]


def test_the_last_hosts_leave_is_immediate_and_no_other_is():
    port = Port()
    port.until(10)
    port.hear(TO_EX)
    port.hear(TO_EX, "a", OTHER)
    port.hear(TO_IN)
    assert port.forwarded() == "bcdez"
    port.hear(IS_EX, "a", OTHER)
    assert port.until(20) == "bcdez"
    port.hear(TO_IN, host=OTHER)
    assert port.forwarded() == ""
    assert "G" in port.asked()


def test_sources_are_tracked_by_host():
    port = Port()
    port.until(10)
    port.hear(ALLOW, "ab")
    port.hear(ALLOW, "b", OTHER)
    port.hear(BLOCK, "ab")
    assert port.forwarded() == "b"
    port.hear(IS_IN, "b", OTHER)
    port.until(15)
    assert [q.suppress for q in port.queries() if q.sources == (SOURCES["b"],)] == [True]
    assert port.forwarded() == "b"


@pytest.mark.parametrize("settings", [{}, {"max_hosts_per_port": 1}])
def test_an_untracked_host_is_not_cut_off(settings):
    port = Port(**settings)
    port.until(10)
    port.hear(TO_EX)
    port.hear(TO_EX, host=OTHER if settings else NO_ADDRESS)
    port.hear(TO_IN)
    assert (port.until(11.9), port.until(12)) == (ALL, "")


@pytest.mark.parametrize("doubt", ["port_up", "query"])
def test_no_leave_is_immediate_until_every_host_can_have_answered(doubt):
    port = Port()
    port.until(20)
    port.up(20) if doubt == "port_up" else port.router.query(1, 20)
    port.until(29)
    port.hear(IS_EX)
    port.hear(TO_IN)
    assert (port.forwarded(), port.asked(), port.until(30)) == (ALL, ["G"], ALL)
    port.hear(IS_EX, host=OTHER)
    assert port.until(40) == ALL
    port.hear(TO_IN, host=OTHER)
    assert port.forwarded() == ""


@pytest.mark.parametrize("answers", [True, False])
def test_a_port_that_is_plugged_in_again_resumes_its_groups(answers):
    port = Port()
    port.hear(ALLOW, "ab")
    port.router.unplugged(1, 0)
    assert (port.until(50), port.router.size) == ("", 0)
    port.queries()
    port.up(50, just_plugged=True)
    assert port.forwarded() == "ab"
    port.until(51)
    assert [query.response_time for query in port.queries()] == [pytest.approx(0.2), 10]
    if answers:
        port.hear(IS_IN, "a")
    assert (port.until(62.9), port.until(63)) == ("ab", "a" * answers)


def test_an_unplugged_port_is_forgotten_in_time():
    port = Port()
    port.hear(TO_EX)
    port.router.unplugged(1, 0)
    port.until(260)
    assert port.router.next_deadline == float("inf")
    port.up(260, just_plugged=True)
    assert port.forwarded() == ""


def test_older_hosts(subnet):
    port = Port()
    port.hear("v2")
    port.hear(BLOCK, "a", OTHER)
    port.hear(TO_EX, "a", OTHER)
    assert (port.asked(), port.until(10)) == ([], ALL)
    port.hear("leave")
    assert (port.until(11.9), port.until(12)) == (ALL, "")
    port.hear("v1")  # MLD has no such version
    port.hear("leave", host=OTHER)
    port.hear(TO_IN, host=OTHER)
    assert (port.until(271), port.until(272)) == (ALL if subnet.family is V4 else "", "")


def test_empty_include_keeps_nothing_alive():
    port = Port()
    port.hear(IS_IN)
    assert port.router.groups() == set()
    port.hear(IS_EX)
    port.until(200)
    port.hear(IS_IN)
    assert port.until(260) == ""


def test_a_refresh_is_no_change():
    port = Port()
    port.hear(TO_EX)
    assert list(port.router.take().changed) == [port.name(G)]
    port.hear(IS_EX)
    assert not port.router.take().changed


def test_ssm_range_needs_sources():
    port, group = Port(), "232.1.1.1"
    for kind in (TO_EX, IS_EX, "v1", "v2"):
        port.hear(kind, group=group)
    assert port.forwarded(group) == ""
    port.hear(ALLOW, "a", group=group)
    port.hear("leave", host=OTHER, group=group)
    port.until(10)
    assert port.forwarded(group) == "a"


def test_querier_election():
    port = Port(querier_address="10.0.0.5")
    port.hear_query("10.0.0.6", 3, None, 10)
    port.hear_query(NO_ADDRESS, 3, None, 10)
    port.until(40)
    assert len(port.queries()) == 1
    port.hear_query("10.0.0.4", 3, None, 10, (), False, 3, 60)
    port.hear("v2")
    port.hear("leave")
    assert port.until(50) == ALL
    port.hear_query("10.0.0.4", 3, G, 1, (), True, 3, 60)
    assert port.until(60) == ALL
    port.hear_query("10.0.0.4", 3, G, 1, (), False, 3, 60)
    assert (port.until(62.9), port.until(63), port.until(244)) == (ALL, "", "")
    assert port.queries() == []
    port.until(245)
    assert [(query.robustness, query.interval) for query in port.queries()] == [(2, 125)]


def test_without_an_address_we_defer_to_any_router_and_follow_its_version():
    port = Port()
    port.hear_query("192.0.2.200", 2, None, 10)
    port.until(254)
    assert port.queries() == []
    port.until(400)
    assert [query.version for query in port.queries()] == [2, 3]


def test_limits_and_ranges():
    port = Port(max_groups_per_port=2, max_sources_per_group=2, denied_groups=("239.9.0.0/16", "ff15::ef09:0/112"))
    port.hear(ALLOW, "ab")
    port.hear(ALLOW, "c")
    for group in ("239.9.1.1", "224.0.0.251", "239.2.0.1", "239.2.0.2"):
        port.hear(TO_EX, group=group)
    port.queries()
    assert (port.forwarded(), port.router.groups()) == ("ab", {port.name(G), port.name("239.2.0.1")})
    assert port.notices == ["refused", "filtered", "refused"]


@pytest.mark.parametrize(
    "settings",
    [
        {"robustness": 0},
        {"query_response_interval": 200},
        {"querier_address": "x"},
        {"ssm_range": ("10.0.0.0/8",)},
        {"querier_address": "fe80::1"},
        {"mld_querier_address": "fd00::1"},
        {"mld_querier_address": "254.128.0.1"},
        {"allowed_groups": ("fe00::/7",)},
        {"allowed_groups": ("ff15::%10/16",)},
        {"denied_groups": ("vlan4095:239.0.0.0/8",)},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        IgmpSettings(**settings)
