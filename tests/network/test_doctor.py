"""`obsta doctor` beside a private Open vSwitch."""

import re
import shlex
import socket

import pytest

from obsta_ryu.cli.commands import doctor
from obsta_ryu.emulation.network import EmulatedNetwork
from tests.network.support import aside, controlling, line

pytestmark = aside
SOUND = "have fail-mode=secure, OpenFlow 1.3 and no in-band control"


@pytest.fixture(autouse=True)
def installed(monkeypatch, tmp_path):
    """The installed config file, which does not exist yet."""
    monkeypatch.setattr(doctor, "INSTALLED_CONFIG", str(tmp_path / "obsta.conf"))
    return tmp_path / "obsta.conf"


@pytest.fixture(scope="module")
def network(ovs):
    with EmulatedNetwork(line(1), []) as network:
        yield network


class Machine:
    """Has one sound bridge, `br`, with the datapath id 7."""

    def __init__(self, network, obsta):
        self.network, self._obsta = network, obsta
        self.vsctl("del-manager", *(f"del-br {name}" for name in self.vsctl("--real list-br").split()))
        options = "datapath_type=netdev fail_mode=secure other-config:disable-in-band=true other-config:datapath-id=0x7"
        self.vsctl("add-br br", f"set bridge br {options}", "set-controller br tcp:127.0.0.1:6653")

    def vsctl(self, *commands):
        return self.network.ovs.vsctl(*shlex.split(" -- ".join(commands)))

    def add(self, options, *numbers):
        """Add a port, or with several numbers a bond. It is named after the first."""
        names = [f"p{number}" for number in numbers]
        add = f"add-bond br bond{numbers[0]}" if len(numbers) > 1 else "add-port br"
        interfaces = [f"set interface p{n} type=patch options:peer=none{n} ofport_request={n}" for n in numbers]
        self.vsctl(f"{add} {' '.join(names)} {options}", *interfaces)

    def rows(self, *flags, part="bridges"):
        """The state and the text of each of a part's rows. The settings that the doctor offers are left in `offer`."""
        with self.network.entered():
            status, output, _ = self._obsta("doctor", *flags)
        assert status == ("LACKING" in output)
        self.offer = re.findall(r"(?m)^\w+ =.*", output)
        return re.findall(rf"(?m)^{part}  +(\w+) +(.*)", output)

    def states(self):
        return [state for state, _ in self.rows()]

    def run_cures(self):
        self.vsctl(*(text.partition(": ovs-vsctl ")[2] for state, text in self.rows() if state != "ok"))

    def has_hidden_flows(self):
        return "actions=NORMAL" in self.network.ovs.appctl("bridge/dump-flows", "br")


@pytest.fixture
def machine(network, obsta, monkeypatch):
    for slow in ("_kernels", "_switch"):
        monkeypatch.setattr(doctor, slow, lambda: "left out")
    return Machine(network, obsta)


def write(file, *lines):
    file.write_text("\n".join(["[obsta]", *lines, ""]))


def test_a_whole_machine_and_a_bare_one(network, obsta, monkeypatch, tmp_path):
    with network.entered():
        monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))
        status, output, _ = obsta("doctor")
        monkeypatch.setenv("PATH", "")
        bare_status, bare_output, _ = obsta("doctor")
        monkeypatch.undo()
    assert (status, bare_status) == (0, 1)
    assert "a private Open vSwitch starts" in output and "Open vSwitch does not run here" in output
    assert "sudo apt-get install ethtool ffmpeg" in bare_output


def test_each_harmful_option_is_named_with_its_cure(machine):
    machine.add("protected=true", 1)
    assert machine.rows() == [("ok", f"all 1 {SOUND}")]
    machine.add("protected=true", 2)
    options = "protocols=OpenFlow10 rstp_enable=true other-config:disable-in-band=false"
    machine.vsctl("del-fail-mode br", f"set bridge br {options}", "set interface p2 lldp:enable=true")
    causes = (
        "in-band control",
        "would flood",
        "lacks OpenFlow 1.3",
        "runs RSTP",
        "p1 is prot",
        "p2 is prot",
        "runs LLDP",
    )
    rows = machine.rows()
    assert [state for state, _ in rows] == 3 * ["LACKING"] + 4 * ["advice"]
    assert all(cause in text for cause, (_, text) in zip(causes, rows, strict=True))
    machine.vsctl("del-controller br", "set bridge br rstp_enable=false stp_enable=true")
    assert machine.states() == 7 * ["advice"]
    assert all(text.startswith("before it gets a controller: ") for _, text in machine.rows())
    machine.run_cures()
    assert machine.states() == ["ok"]


def test_in_band_control_is_named_just_when_the_bridge_has_hidden_flows(machine):
    machine.network.run("ip", "route", "replace", "unreachable", "192.0.2.0/24")
    out_of_band = "set controller br connection-mode=out-of-band"
    seen = set()
    for commands in (
        *([f"set-controller br {target}"] for target in ("tcp:192.0.2.1", "ssl:192.0.2.1:6653", "tcp:127.0.0.1:6653")),
        *([f"set-controller br {target}"] for target in ("tcp:[::1]:6653", "ptcp:6653:127.0.0.1", "unix:none")),
        ["set-controller br tcp:192.0.2.1", out_of_band],
        ["set-controller br tcp:192.0.2.1", "set bridge br other-config:disable-in-band=True"],
        ["set-controller br tcp:192.0.2.1", "set bridge br other-config:disable-in-band=1"],
        *(["set-controller br unix:none", f"set-manager tcp:{host}:6640"] for host in ("192.0.2.9", "127.0.0.1")),
    ):
        machine.vsctl("del-manager", "remove bridge br other-config disable-in-band")
        for command in commands:
            machine.vsctl(command)
        seen.add(hidden := machine.has_hidden_flows())
        assert machine.states() == ["LACKING" if hidden else "ok"], commands
        if hidden:
            machine.run_cures()
            assert not machine.has_hidden_flows()
    assert seen == {True, False}


def test_in_band_control_that_is_asked_for_or_in_use_gets_advice(machine):
    machine.vsctl("remove bridge br other-config disable-in-band")
    machine.vsctl("set controller br connection-mode=in-band")
    assert machine.states() == ["advice"]
    machine.vsctl("set-controller br tcp:198.51.100.1:6653")
    assert machine.states() == ["LACKING"]
    machine.network.run("ip", "address", "add", "198.51.100.2/24", "dev", "br")
    machine.network.run("ip", "link", "set", "dev", "br", "up")
    ((state, text),) = machine.rows()
    assert state == "advice" and "safe only if the network has no loop" in text


def test_the_offered_settings_honour_every_port(machine, installed):
    machine.add("tag=10", 1)
    machine.add("trunks=0,10,20,21,22", 2)
    machine.add("vlan_mode=native-untagged tag=10 trunks=10,30", 3)
    machine.add("vlan_mode=native-untagged tag=2", 4)
    machine.add("tag=0", 5)
    machine.add("vlan_mode=trunk tag=9", 6)
    machine.add("lacp=active tag=20", 8, 7)
    machine.vsctl("set port br tag=99")
    offer = [
        "access_ports = s7:1=10, s7:3=10, s7:4=2, s7:7=20, s7:LOCAL=99",
        "port_vlans = s7:2=untagged+10+20-22, s7:3=30, s7:4=1+3-4094, s7:5=untagged",
        "bonds = s7:7+8",
    ]
    assert machine.states() == 8 * ["advice"]  # the settings are unknown
    assert machine.offer == offer
    write(installed)
    assert machine.states() == 8 * ["LACKING"]
    assert (
        machine.rows()[0][1] == "p1 (br port 1) has tag=10, which has no effect by itself: access_ports needs s7:1=10"
    )
    write(installed, *machine.offer)
    assert (machine.states(), machine.offer) == (["ok"], [])


def test_the_offer_mends_wrong_items_and_keeps_the_others(machine, tmp_path):
    machine.add("tag=10", 1)
    machine.add("trunks=10", 2)
    machine.add("tag=30", 3)
    machine.add("lacp=passive bond_mode=balance-tcp", 4, 5)
    machine.add("", 6)
    (tmp_path / "net.json").write_text('{"nodes": [{"id": "core", "dpid": 7}, {"id": "far", "dpid": 1}], "edges": []}')
    file, topology = tmp_path / "mine.conf", f"topology = {tmp_path / 'net.json'}"
    wrong = "access_ports = 0x7:1=20, far:1=5, 7:2=10, s7:3=30", "port_vlans = core:1=40, *=untagged", "bonds = 7:4+6"
    write(file, topology, *wrong)
    assert [text.partition(": ")[2] for _, text in machine.rows("--config-file", file)] == [
        "access_ports needs core:1=10, and port_vlans must not list it",
        "access_ports must not list it, and port_vlans needs core:2=10",
        "bonds needs core:4+5",
    ]
    assert machine.offer == [
        "access_ports = far:1=5, s7:3=30, core:1=10",
        "port_vlans = *=untagged, core:2=10",
        "bonds = core:4+5",
    ]
    write(file, topology, *machine.offer)
    assert machine.rows("--config-file", file) == [("ok", f"all 1 {SOUND}")]


def test_what_no_setting_should_or_can_mend_is_not_offered(machine, installed):
    machine.add("vlan_mode=dot1q-tunnel tag=10", 1)
    machine.add("vlan_mode=native-tagged tag=10", 2)
    machine.add("tag=4095", 3)
    machine.add("trunks=10,20", 4)
    machine.add("", 5, 6)
    machine.add("", 7, 8)
    machine.add("bond_mode=balance-slb", 9, 10)
    machine.add("bond_mode=balance-slb", 11, 12)
    machine.add("tag=10", 13)
    machine.add("tag=20", 14)
    machine.add("", 15)
    machine.vsctl("add-port br absent tag=10")
    write(installed, "port_vlans = s7:4=10", "bonds = s7:7+8, s7:11+12, s7:13+14, s7:15+16, s8:1+2")
    expected = [
        ("LACKING", "p13 and p14 are in different VLANs"),
        ("advice", "br has no port 16"),
        ("LACKING", "does not stack tags"),
        ("LACKING", "ovs-vsctl set port p2 vlan_mode=native-untagged"),
        ("LACKING", "at most 4094"),
        ("advice", "port_vlans does not give it 20"),
        ("advice", "sees separate ports"),
        ("advice", "sends on any member"),
        ("advice", "if the far end is a bond too, bonds needs s7:9+10"),
    ]
    for (state, text), (wanted, words) in zip(machine.rows(), expected, strict=True):
        assert state == wanted and words in text, text
    assert machine.offer == []


def test_with_vlans_off_only_untagged_frames_matter(machine, installed):
    machine.add("trunks=0,10", 1)
    write(installed, "vlans = false")
    assert machine.states() == ["ok"]
    machine.add("tag=10", 2)
    assert (machine.states(), machine.offer) == (["LACKING"], ["access_ports = s7:2=10", "vlans = true"])


def test_bad_settings(machine, installed, obsta):
    for lines, cause in (
        (["bonds = s7:1"], "bonds: "),
        (["[DEFAULT]", "ofp_tcp_listen_port = x"], "ofp_tcp_listen_port"),
    ):
        write(installed, *lines)
        ((state, text),) = machine.rows(part="settings")
        assert state == "LACKING" and cause in text
        assert obsta("doctor", "--config-file", installed) == (2, "", f"obsta: {text}\n")
    assert obsta("doctor", "--config-file", installed.with_name("none"))[0] == 2


def test_a_busy_port_is_a_fault_unless_the_controller_has_it(machine, installed):
    assert machine.rows(part="ports") == [("ok", "6653 and 8653 are free")]
    with machine.network.entered():
        stranger = socket.create_server(("127.0.0.1", 6653))
    with stranger:
        (state, text), free = machine.rows(part="ports")
        assert (state, free) == ("LACKING", ("ok", "8653 is free"))
        assert text.startswith("6653 is in use by ")
        write(installed, "api = off", "[DEFAULT]", "ofp_tcp_listen_port = 6654")
        assert machine.rows(part="ports") == [("ok", "6654 is free")]
    with controlling(machine.network) as controller:
        rows = machine.rows("--config-file", controller.config_file, part="ports")
        assert rows == [("ok", f"6653 is in use by the controller (process {controller.process.pid})")]
