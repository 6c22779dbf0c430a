import subprocess
import sys
from pathlib import Path

import pytest

from obsta_ryu.control.settings import describe
from obsta_ryu.errors import InputError
from obsta_ryu.startup.configuration import Configuration


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "obsta.conf"
        path.write_text(text, encoding)
        return str(path)

    return write


def test_file_then_flags(config, tmp_path):
    (tmp_path / "net.csv").write_text("source,target,weight\ns1,s2,2.5\ns2,s3,0.5\n")
    path = config(
        "[DEFAULT]\nofp_tcp_listen_port = 7000\n\n[obsta]\nalpha = 0.5  # dear\nbeta = 2\nalgorithm = 'st'\n"
        f"topology = {tmp_path / 'net.csv'}\nbranch-costs = s2=4,\n  s3=0\nquery_interval = 60\n",
        "utf-8-sig",
    )
    controller = Configuration.read([path], {"beta": "3"}).make_controller()
    settings, topology = controller.settings, controller.topology
    assert (settings.routing.alpha, settings.routing.beta, settings.algorithm) == (0.5, 3, "st")
    assert settings.igmp.query_interval == 60
    assert (topology.inventory.weight(2, 1), topology.inventory.weight(1, 3)) == (2.5, 1.5)
    topology.ports = {1: set(), 2: set(), 3: set()}
    topology.refresh()
    assert dict(topology.graph.nodes(data="branch_cost")) == {1: 1, 2: 4, 3: 0}


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("alpah", "1", "did you mean alpha"),
        ("alpha", "-1", "-1"),
        ("beta", "0,6", "a number"),
        ("gamma", "1.5", "1.5"),
        ("horizon", "2.5", "whole number"),
        ("slot", "nan", "nan"),
        ("slot", "0", "at least"),
        ("max_trees", "9" * 400, "999"),
        ("algorithm", "fast", "one of"),
        ("topology", "./missing.csv", "missing.csv"),
        ("branch_costs", "s1=-2", "SWITCH=COST"),
        ("branch_costs", "Delhi=2", "no switch"),
        ("static_joins", "10.0.0.1@s1:1", "not a multicast group"),
        ("static_joins", "239.1.1.1", "GROUP@SWITCH:PORT"),
        ("listed_links_only", "maybe", "true or false"),
        ("listed_links_only", "yes", "needs the setting topology"),
        ("table", "0", "from 1 to 253"),
        ("static_joins", "239.1.1.1@s1:eth0", "GROUP@SWITCH:PORT"),
        ("router_ports", "s1", "SWITCH:PORT"),
        ("router_ports", "vlan5000:s1:1", "at most 4094"),
        ("port_vlans", "s1:1", "SWITCH:PORT=VLANS"),
        ("port_vlans", "s1=10", "SWITCH:PORT"),
        ("port_vlans", "s1:1=10+ten", "'ten' is not"),
        ("port_vlans", "Delhi:1=10", "no switch"),
        ("access_ports", "s1:1", "SWITCH:PORT=VLAN"),
        ("access_ports", "s1:1=0", "from 1 to 4094"),
        ("access_ports", "s1:1=4095", "from 1 to 4094"),
        ("access_ports", "s1:1=10+20", "one id"),
        ("access_ports", "*=10", "SWITCH:PORT"),
        ("access_ports", "s1:1=10, s1:1=20", "both VLAN 10 and VLAN 20"),
        ("edge_ports", "s1", "SWITCH:PORT"),
        ("edge_ports", "Delhi:1", "no switch"),
        ("bonds", "s1:1", "SWITCH:PORT+PORT"),
        ("bonds", "s1:1+1", "different ports"),
        ("bonds", "s1:1+LOCAL", "different ports"),
        ("bonds", "s1:1+s2:1", "of one switch"),
        ("bonds", "s1:1+2, s1:2+3", "s1 port 2 is in two bonds"),
        ("static_joins", "10.0.0.1/ff15::1@s1:1", "not an IPv6 address"),
        ("static_joins", "vlan10:ff02::1@s1:1", "no wider scope"),
        ("router_ports", "s1:0", "SWITCH:PORT"),
        ("router_ports", "s1:" + "9" * 5000, "SWITCH:PORT"),
        ("router_ports", "Delhi:2", "no switch"),
        ("host_timeout", "1", "at least 4"),
        ("stream_rates", "239.0.0.0/8", "is not RANGE=MBPS"),
        ("stream_rates", "239.0.0.0/8=4M", "is not RANGE=MBPS"),
        ("stream_rates", "239.0.0.0/8=2,5", "'5' is not RANGE=MBPS"),
        ("stream_rates", "239.0.0.0/8=nan", "is not RANGE=MBPS"),
        ("stream_rates", "239.0.0.0/8=-1", "is not RANGE=MBPS"),
        ("stream_rates", "10.0.0.0/8=1", "is not within 224.0.0.0/4"),
        ("stream_rates", "239.0.0.0/8=1, 239.0.0.0/8=2", "is given two values"),
        ("stream_priorities", "239.0.0.0/8=1.5", "is not RANGE=N"),
        ("keep_order", "true", "keep_order: "),
        ("max_stretch", "0.5", "at least 1"),
        ("max_stretch", "nan", "at least 1"),
        ("link_capacity", "-1", "at least 0"),
        ("meter_id_count", "0xffffffff", "last meter id"),
    ],
)
def test_bad_setting_is_named_in_one_line(name, value, cause):
    with pytest.raises(InputError) as error:
        Configuration.read(flags={name: value}).make_controller()
    assert name in str(error.value)
    assert cause in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[obsta]\nalpha = 1\nalpha = 2\n", "line 3"),
        ("alpha = 1\n", "no section"),
        ("[DEFAULT]\nalpha = 1\n", r"alpha belongs in the section \[obsta\]"),
        ("[obsat]\nalpha = 1\n", r"alpha belongs in the section \[obsta\]"),
    ],
)
def test_bad_file(config, text, cause):
    with pytest.raises(InputError, match=cause):
        Configuration.read([config(text)]).make_controller()


def test_ryu_manager_stops_at_a_bad_setting(config):
    path = config("[obsta]\nbeta = -1\n")
    command = [sys.executable, "-m", "ryu.cmd.manager", "--ofp-listen-host=127.0.0.1", "--config-file", path]
    result = subprocess.run([*command, "obsta_ryu.app"], capture_output=True, text=True, timeout=100)
    assert result.returncode == 2
    assert result.stderr.splitlines()[-1].startswith(f"obsta: bad setting in {path}: beta")
    assert "Traceback" not in result.stderr


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "settings.md").read_text()
    assert [name for name in describe() if f"`{name}`" not in page] == []


def test_the_core_imports_no_framework():
    script = "import sys, obsta_ryu.control.operator.views; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "obsta_ryu.routing" in loaded.split()
    assert {"ryu", "os_ken", "mininet", "eventlet"}.isdisjoint(loaded.split())
