"""On Open vSwitch: loops, routers, bonds, and hosts that move or are plugged in, each beside a plain switch.

sudo python -m benchmarks.edge [CASE]... [--under plain|default|unicast]... [--trials 5]

The network is a line of three switches. The plain ones have no controller, a NORMAL flow, and forward-bpdu=true.
Without `unicast` the controller has that flow beside it wherever hosts need unicast. A time of `inf` means that the
case gave up waiting. A case is left out unless its programs are installed: keepalived, dnsmasq, udhcpc or
systemd-networkd.
"""

import argparse
import time
from collections import defaultdict
from functools import partial

from benchmarks.spread import spread
from obsta_ryu.emulation.bonds import wait_lacp
from obsta_ryu.emulation.host_ports import Wiring
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.terminal.output import print_table
from tests.network import edge_cases, programs
from tests.network.edge_cases import NO_ROUTINE_QUERY
from tests.network.neighbours import PLAIN, site

UNDER = {"plain": PLAIN, "default": {}, "unicast": {"unicast": True}}
ADVERT_INTERVAL = 1  # second, as by default


def amended(settings, more):
    return PLAIN if settings is PLAIN else settings | more


# Each case yields a figure's name and a value, once for each try.


def rstp(settings, trials, plugged_first):
    for _ in range(trials):
        with site(amended(settings, NO_ROUTINE_QUERY), start=False) as place:
            for stage, count in edge_cases.beside_rstp(place, plugged_first):
                yield f"copies {stage}", count


def loop(settings, trials, make):
    for _ in range(trials):
        with site(settings) as place:
            storm = edge_cases.storm(place, closed := make(place))
            yield "s of storm", storm.seconds
            yield "frames at a bystander", storm.frames
            if storm.seconds < edge_cases.PATIENCE and place.controller:
                yield "frames through a restart", edge_cases.frames_after_restart(place, closed)


def conflict_detection(settings, trials):
    with site(settings) as place:
        place.add_normal_flows()
        kept = edge_cases.addresses_kept(place, programs.networkd_detecting_conflicts, trials)
    yield f"addresses kept, of {trials}", kept


def vrrp(settings, trials, address):
    for _ in range(trials):
        with site(settings) as place:
            place.add_normal_flows()
            start, failure, back = edge_cases.handovers(place, programs.keepalived, address, ADVERT_INTERVAL)
        yield "preemption: s with two masters", start.two_masters
        yield "preemption: s without pings", start.gap
        yield "failure: s without pings", failure.gap
        yield "return: s with two masters", back.two_masters
        yield "return: s without pings", back.gap


def move(settings, trials, mover):
    plain = settings is PLAIN  # which floods the stream, and so never takes it from the old port
    for _ in range(trials):
        with site(amended(settings, NO_ROUTINE_QUERY)) as place:
            place.add_normal_flows()
            absence = edge_cases.absence(place, mover, rest=1 if plain else 11, linger=0 if plain else 20)
        yield "s without the stream", absence.away
        yield "s of it on the old port", absence.lingers
        yield "duplicates", absence.duplicates


def bond_member(settings, trials):
    """Each member loses its carrier in turn, under a stream each way. A try is both, since one carries the stream."""
    with site(settings, wiring=Wiring(bonds=("h3",))) as place:
        network, (plain, _, bonded) = place.network, place.hosts
        streams = {}
        for way, source, viewer, group in (("to", plain, bonded, GROUP), ("from", bonded, plain, "239.2.2.2")):
            streams[way] = viewer.join(group), source.send(group, rate=500, size=100)
        time.sleep(1)
        for _ in range(trials):
            first = {way: sender.sent for way, (_, sender) in streams.items()}
            for port in network.members[bonded.name]:
                for up in (False, True):
                    network.set_member(bonded, port, up=up)
                    time.sleep(0.5)
                wait_lacp(network.ovs, 4)
            for way, (receiver, sender) in streams.items():
                delivery = receiver.delivery(sender, first[way], sender.sent - 100)
                yield f"packets lost, {way} the bond", len(delivery.lost)
                yield "duplicates", len(delivery.duplicated)


def link_up(settings, trials):
    with site(settings) as place:
        place.add_normal_flows()
        for _ in range(trials):
            yield "IPv6 duplicates found, of 12", edge_cases.duplicates_detected(place)
        for seconds in edge_cases.udhcpc_times(place, trials):
            yield "s to a lease, udhcpc started then", seconds
        for seconds in edge_cases.lease_times(place, programs.dnsmasq, programs.networkd_asking_dhcp, trials):
            yield "s to a lease, networkd running", seconds


def new_cable(settings, trials, to):
    for _ in range(trials):
        with site(settings) as place:
            extra, ended = edge_cases.extra_copies(place, place.connect("s1", to))
        yield "extra copies", extra
        yield "storms that went on", int(not ended)


def with_edge_ports(case, settings, trials, **options):
    return case(amended(settings, {"edge_ports": "*"}), trials, **options)


DHCP = "dnsmasq", "udhcpc", programs.NETWORKD
CASES = {  # each with the programs that it needs
    "rstp-first": [partial(rstp, plugged_first=True)],
    "rstp-later": [partial(rstp, plugged_first=False)],
    **{make.__name__.replace("_", "-"): [partial(loop, make=make)] for make in edge_cases.LOOPS},
    "conflict-detection": [conflict_detection, programs.NETWORKD],
    "vrrp": [partial(vrrp, address="10.0.0.100"), "keepalived"],
    "vrrp6": [partial(vrrp, address="fd00::100"), "keepalived"],
    "migration": [partial(move, mover=edge_cases.migration)],
    "active-backup": [partial(move, mover=edge_cases.failover)],
    "bond-member": [bond_member],
    "link-up": [link_up, *DHCP],
    "edge-link-up": [partial(with_edge_ports, link_up), *DHCP],
    "edge-cable": [partial(with_edge_ports, new_cable, to="s1")],
    "edge-link": [partial(with_edge_ports, new_cable, to="s3")],
}


def text_of(values):
    if not values:
        return "-"
    digits = 2 if isinstance(values[0], float) else 0
    return spread(values, digits) if len(set(values)) > 1 else f"{values[0]:.{digits}f}"


def measure(case, columns, trials):
    """A row for each of a case's figures."""
    figures = defaultdict(lambda: {column: [] for column in columns})
    for column in columns:
        for figure, value in isolated(lambda column=column: list(case(UNDER[column], trials))):
            figures[figure][column].append(value)
    return [[figure, *map(text_of, values.values())] for figure, values in figures.items()]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all:\n" + "\n".join(CASES))
    parser.add_argument("--under", action="append", choices=UNDER, help="by default all; may be repeated")
    parser.add_argument("--trials", type=int, default=5, choices=range(1, 101), metavar="N")
    arguments, rows = parser.parse_args(argv), []
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}")
    columns = list(dict.fromkeys(arguments.under or UNDER))
    for name in arguments.cases or CASES:
        case, *needs = CASES[name]
        if programs.installed(*needs):
            rows += [[name, *row] for row in measure(case, columns, arguments.trials)]
        else:
            rows.append([name, f"needs {', '.join(needs)}", *["-"] * len(columns)])
    print_table(["case", "figure", *columns], rows)


if __name__ == "__main__":
    main()
