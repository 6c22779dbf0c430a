"""How an emulation is asked for access ports and bonds. tests/network has what the controller does with them."""

import networkx as nx
import pytest

from obsta_ryu.emulation import Emulation, script_parser
from obsta_ryu.emulation.host_ports import Wiring, plan_host_ports, settings_for
from obsta_ryu.emulation.scenario import controller_settings
from obsta_ryu.emulation.topology import GraphTopo
from obsta_ryu.errors import InputError
from tests.manual import ROOT
from tests.network.support import line


def test_hosts_take_the_lowest_free_ports_and_links_the_rest():
    graph, hosts = line(3), ["s1", "s2", "s2", "s2", "s3"]
    graph.nodes["s3"]["label"] = "Delhi"
    settings = controller_settings({"bonds": "s2:1+3+7", "access_ports": "Delhi:2=30, s2:3=20"})
    ports = plan_host_ports(graph, hosts, Wiring((("s1", 10), ("h2", 20)), ("h2", "h2_2", "Delhi"), settings))
    assert ports == {
        "h1": (1, (1,), 10),
        "h2": (2, (1, 3, 7), 20),
        "h2_2": (2, (2, 4), 0),
        "h2_3": (2, (5,), 0),
        "h3": (3, (1, 2), 30),
    }
    assert settings_for(ports) == {"access_ports": "0x1:1=10,0x2:1=20,0x3:1=30", "bonds": "0x2:1+3+7,0x2:2+4,0x3:1+2"}
    topo = GraphTopo(graph, hosts, {name: port.numbers for name, port in ports.items()})
    assert [topo.port("s1", "s2"), topo.port("s2", "s3")] == [(2, 6), (8, 3)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"access_ports": ["h1"]}, "must map hosts to VLANs"),
        ({"access_ports": {"h1": 4095}}, "from 1 to 4094, not 4095"),
        ({"access_ports": {"h1": "ten"}}, "from 1 to 4094, not 'ten'"),
        ({"access_ports": {"h9": 10}}, "no host or switch 'h9'"),
        ({"access_ports": {"h1": 10, "s1": 20}}, "h1 is given both VLAN 10 and VLAN 20"),
        ({"access_ports": {"h1": 10}, "settings": {"access_ports": "s1:1=20"}}, "both VLAN 10 and VLAN 20"),
        ({"access_ports": {"h1": 10}, "settings": {"vlans": False}}, "needs the setting vlans"),
        ({"settings": {"access_ports": "s1:2=10"}}, "s1 port 2 is no host's port: the switch has h1 on port 1$"),
        ({"bonds": "h1"}, "must be a list of hosts"),
        ({"bonds": ["s3"]}, "no host on the switch 's3'"),
        ({"settings": {"bonds": "s1:2+3"}}, "s1 port 2 is no host's port"),
        ({"settings": {"bonds": "s1:2+3"}, "bonds": ["h1"]}, "s1 port 2 is no host's port"),
        ({"settings": {"bonds": "s3:1+2"}}, "the switch has no host"),
    ],
)
def test_mistakes_are_refused_before_anything_starts(arguments, message):
    with pytest.raises(InputError, match=message):
        Emulation(line(3), ["s1", "s2"], **arguments)


@pytest.mark.parametrize(
    ("flags", "message"),
    [(("--access-port", "h1"), "'h1' is not HOST=VLAN"), (("--bond", "hall"), "no host or switch 'hall'")],
)
def test_bad_flags_are_refused_in_one_line(obsta, flags, message):
    status, _, error = obsta("emulate", ROOT / "topologies" / "campus.csv", *flags)
    assert (status, error.count("\n"), message in error) == (2, 1, True), error


def test_a_script_has_the_flags_and_may_use_their_names_for_its_own():
    parser, graph = script_parser(), nx.path_graph(2)
    with pytest.raises(InputError, match="no host or switch 'h7'"):
        Emulation.from_flags(parser.parse_args(["--bond", "h7"]), graph)
    parser.add_argument("--bond")
    Emulation.from_flags(flags := parser.parse_args(["--bond", "h7"]), graph)
    assert flags.bond == "h7"
