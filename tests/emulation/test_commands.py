"""`obsta demo`, `obsta emulate` and the scripts, as a user runs them."""

import os
import re
import runpy
import signal
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from obsta_ryu.cli.main import main
from obsta_ryu.emulation import video
from obsta_ryu.machine.processes import wait_until
from tests.network.support import aside, fixed_flows

ROOT = Path(__file__).parents[2]
OBSTA = (sys.executable, "-m", "obsta_ryu")
CAMPUS = ROOT / "topologies" / "campus.csv"
PRIVATE = ("unshare", "--net", "--pid", "--mount", "--fork", "--kill-child", "--mount-proc")

pytestmark = pytest.mark.usefixtures("loopback")


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, **options)


def test_demo_with_no_arguments(tmp_path):
    (tmp_path / "obsta-demo").mkdir()
    result = run(*OBSTA, "demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert (result.stdout.count("identical"), result.stdout.count("a part")) == (10, 5)
    branches = re.search(r"has \d+ links and (\d+) branch nodes", result.stdout)[1]
    assert f"The switches hold {branches} group entries" in result.stdout
    assert f"and {fixed_flows(143, 181, 16)} fixed flows" in result.stdout
    assert int(branches) > 1
    assert "video from h47 at s47 (Delhi)" in result.stderr
    assert all(host == switch for host, switch in re.findall(r"(?m)^h(\d+) +s(\d+) \(", result.stdout) or [(0, 1)])
    output = tmp_path / "obsta-demo-2"
    original = video.decode(output / "source.ts")
    assert len(original) == 300
    sizes = sorted(path.stat().st_size for path in output.glob("h*.ts"))
    assert len(sizes) == 15
    assert 0 < sizes[0] <= sizes[4] < sizes[5]
    assert (output / "tree.png").read_bytes().startswith(b"\x89PNG")


@aside
@pytest.mark.parametrize("flags", ["--group ff15::1", "--group vlan10:232.1.1.1 --rtp --shape --set link_capacity=50"])
def test_demo_over_ipv6_and_in_rtp_in_a_vlan(tmp_path, flags):
    result = run(*OBSTA, "demo", "random:5", *flags.split(), "--seconds", "2", "--receivers", "3", cwd=tmp_path)
    assert (result.returncode, result.stdout.count("identical")) == (0, 2), result.stderr


@aside
def test_demo_names_its_source_within_the_ssm_range_that_is_set(tmp_path):
    flags = "--set", "ssm_range=239.1.0.0/16", "--algorithm", "spt", "--seconds", "1", "--receivers", "2"
    result = run(*OBSTA, "demo", "random:3", *flags, cwd=tmp_path)
    assert (result.returncode, result.stdout.count("identical")) == (0, 2), result.stderr


@aside
def test_demo_of_a_file_fails_when_the_network_loses_packets(tmp_path, monkeypatch, capfd):
    film, stream = tmp_path / "my film.mkv", video.stream
    run(*video.FFMPEG, "-f", "lavfi", "-i", "testsrc=641x361:25", "-t", "2", "-c:v", "ffv1", film, check=True)
    command = ["demo", str(CAMPUS), "--video", str(film), "--receivers", "2"]
    monkeypatch.chdir(tmp_path)
    assert main(command) == 0
    assert capfd.readouterr().out.count("identical") == 2

    def through_a_bottleneck(host, *arguments, **options):
        host.run(*f"tc qdisc add dev {host.interface} root tbf rate 50kbit burst 3k limit 3k".split())
        return stream(host, *arguments, **options)

    monkeypatch.setattr(video, "stream", through_a_bottleneck)
    assert main(command) == 1
    assert capfd.readouterr().out.count("DAMAGED") == 2


def test_refusals_are_one_line(tmp_path):
    (tmp_path / "notes.txt").write_text("no video")
    for arguments, environment, status, advice in (
        ((), {"PATH": str(tmp_path)}, 1, "sudo apt-get install"),
        (("--set", "alpha=-1"), {}, 2, "alpha"),
        (("--group", "ff02::1"), {}, 2, "no wider scope"),
        (("--video", "notes.txt"), {}, 2, "notes.txt cannot be made a video"),
        (("--output", "."), {}, 2, "not empty"),
    ):
        result = run(*OBSTA, "demo", CAMPUS, *arguments, cwd=tmp_path, env=os.environ | environment)
        assert result.returncode == status
        assert advice in result.stderr.splitlines()[-1]
        assert "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_without_root(obsta, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert obsta("emulate", CAMPUS) == (1, "", "obsta: emulation needs root: run this command with sudo\n")


def descendants(pid):
    children = [int(c) for task in Path(f"/proc/{pid}/task").iterdir() for c in (task / "children").read_text().split()]
    return children + [each for child in children for each in descendants(child)]


@pytest.mark.parametrize("death", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_behind(tmp_path, death):
    interfaces, command = (socket.if_nameindex(), (*OBSTA, "demo", CAMPUS, "--seconds", "30", "--receivers", "2"))
    command = ("env", "--default-signal=INT", *command)  # a shell's background job ignores it
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True) as demo:
        assert any("streaming" in line for line in demo.stderr)
        started = descendants(demo.pid)
        assert len(started) > 8
        demo.send_signal(death)
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == (130 if death == signal.SIGINT else -death)
    wait_until(lambda: not any(Path(f"/proc/{pid}/ns/net").exists() for pid in started), "its processes to end", 20)
    assert socket.if_nameindex() == interfaces
    assert list(Path("/run/obsta").iterdir()) == []


@aside
def test_prompt_with_ordinary_programs(tmp_path):
    """The iperf client is still sending at `tree`, because the server leaves and joins again when a client ends."""
    report = tmp_path / "iperf.txt"
    script = f"""
        join halls h5
        join nowhere
        join s2
        leave s2
        stream studio
        join VLAN10:ff15::01 h5
        stream studio vlan10:ff15::1
        h2 ping -c1 -W5 fd00::5 > {report}.ping &
        h4 iperf -s -u -B 239.5.5.5 -t 120 -i 1 > {report} &
        h8 iperf -c 239.5.5.5 -u -t 120 -b 1M &
        sh timeout 60 sh -c 'until grep -qs "3.0000-4.0000 sec" {report}; do sleep 0.1; done'
        tree
        tree 239.5.5.5
        tree vlan10:ff15::1
        received
        leave h5
        stop studio
        log
        pingall
        exit
    """
    result = run(*OBSTA, "emulate", CAMPUS, input="\n".join(map(str.strip, script.splitlines())))
    output = result.stdout + result.stderr
    assert result.returncode == 0, output
    assert "error: there is no node 'nowhere'" in output
    assert output.count("error:") == 1
    assert "Results: 0% dropped" in output
    assert "s8 (studio): source on port 1" in output
    assert "(10.0.0.8, 239.1.1.1): receivers 2" in output
    assert "(10.0.0.8, 239.5.5.5): receivers 1" in output
    assert "(fd00:10::8, vlan10:ff15::1): receivers 1" in output
    assert "1 packets transmitted, 1 received" in Path(f"{report}.ping").read_text()
    assert "connected with 10.0.0.8" in report.read_text()
    counts = [int(line.split()[-1]) for line in output.splitlines() if line.startswith("h") and "239.1.1.1" in line]
    assert len(counts) == 2
    assert min(counts) > 100


@aside
def test_prompt_with_an_access_port_and_a_bond():
    flags = "--access-port h1=10 --bond s2 --set access_ports=s2:2=10 --set forward_bpdus=false"
    script = """
        join h2
        join h3 vlan10:239.1.1.1
        fail h2 1
        fail h2 3 silent
        fail h2
        stream h1
        h1 ping -c 10 -i 0.2 h2
        restore h2 1
        tree
        received
        leave h2 vlan10:239.1.1.1
    """
    result = run(*OBSTA, "emulate", "random:3", *flags.split(), input=textwrap.dedent(script))
    output = result.stdout + result.stderr
    assert re.findall(r"error: (.{30})", output) == ["the bond of h2 has the ports 1", "name a host on a bond, and one"]
    assert "10 packets transmitted, 10 received" in output
    assert "(100.10.0.1, vlan10:239.1.1.1): receivers 2" in output
    assert re.findall(r"(?m)^(h\d) +vlan10:239.1.1.1 +[1-9]", output) == ["h2", "h3"]


@aside
def test_a_script_with_the_users_controller():
    with subprocess.Popen(
        [*OBSTA, "controller", "--listen-host", "127.0.0.1"], stderr=subprocess.DEVNULL
    ) as controller:
        try:
            script = ROOT / "mininet_scripts" / "video.py"
            result = run(sys.executable, script, CAMPUS, "--controller", "127.0.0.1:6653")
        finally:
            controller.kill()
    assert "decoded 75 of 75 frames intact" in result.stdout, result.stderr


@aside
def test_the_prompt_kills_the_leader(etcd_installed):
    result = run(
        *OBSTA, "emulate", "random:3", "--standby", "--algorithm", "spt", input="kill\ncluster\nrevive\ncluster\n"
    )
    assert (result.returncode, "error" in result.stdout) == (0, False), result.stdout + result.stderr
    killed = re.search(r"(c\d), the leader, is killed", result.stderr)[1]
    other = ({"c1", "c2"} - {killed}).pop()
    roles = re.findall(r"(?m)^(c\d) +(leader|standby) +3 ", result.stdout)
    assert (roles[0], set(roles[1:])) == ((other, "leader"), {(other, "leader"), (killed, "standby")})


def test_the_scripts_for_the_papers_networks(shared):
    environment = os.environ | {"OBSTA_TOPOLOGY_PATH": str(shared / "topologies")}
    for name, last_host in (("ussignal", "h63"), ("tatanld", "h145")):
        result = run(sys.executable, ROOT / "mininet_scripts" / f"{name}.py", input="exit\n", env=environment)
        assert f"join {last_host}" in result.stdout, result.stderr


@aside
def test_the_scripts_of_the_last_release(release):
    scripts = release / "mininet_scripts"
    result = run(sys.executable, scripts / "video.py", CAMPUS, "--source", "studio", "--algorithm", "spt")
    assert "decoded 75 of 75 frames intact" in result.stdout, result.stderr
    assert "usage: obsta emulate" in run(sys.executable, scripts / "tatanld.py", "--help").stdout
    assert len(runpy.run_path(str(scripts / "custom.py"))["topos"]["obsta"]("random:6").switches()) == 6


@pytest.mark.parametrize("name", ["tatanld", "ussignal", "video"])
def test_a_script_keeps_its_flags(release, name):
    old, new = (run(sys.executable, each / "mininet_scripts" / f"{name}.py", "--help") for each in (release, ROOT))
    assert set(re.findall(r"\[(--[\w-]+)", new.stdout)) >= set(re.findall(r"\[(--[\w-]+)", old.stdout)) > {"--set"}


def test_a_script_refuses_in_one_line():
    result = run(sys.executable, ROOT / "mininet_scripts" / "video.py", CAMPUS, "--source", "nowhere")
    assert (result.returncode, result.stderr) == (2, "obsta: there is no node 'nowhere'\n")


def test_the_plain_script_with_ryu_manager(tmp_path):
    """On an Open vSwitch of its own. Mininet would raise the whole machine's limits, so they are made read-only."""
    machine = f"""
        mount --bind -o ro /proc/sys /proc/sys
        ip link set lo up
        ovsdb-tool create
        ovsdb-server --detach --remote=punix:db.sock
        ovs-vsctl --no-wait init
        ovs-vswitchd --detach --disable-system
        {Path(sys.executable).with_name("ryu-manager")} obsta_ryu.app >ryu.log 2>&1 </dev/null &
        timeout 60 sh -c 'until grep -qs "API listens" ryu.log; do sleep 0.1; done'
        {sys.executable} {ROOT / "mininet_scripts" / "plain.py"}
        echo "bridges left: [$(ovs-vsctl list-br)]"
    """
    typed = """
        h3 iperf -s -u -B 239.1.1.1 -t 120 -i 1 > iperf.txt &
        h1 iperf -c 239.1.1.1 -u -t 120 &
        sh timeout 60 sh -c 'until grep -qs "1.0000-2.0000 sec" iperf.txt; do sleep 0.1; done'
        sh ovs-ofctl -O OpenFlow13 dump-groups s1
        exit
    """
    environment = os.environ | dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(tmp_path))
    result = run(*PRIVATE, "sh", "-ec", machine, cwd=tmp_path, env=environment, input=textwrap.dedent(typed))
    assert "bridges left: []" in result.stdout, result.stderr
    assert "type=all" in result.stdout
    assert "connected with 10.0.0.1" in (tmp_path / "iperf.txt").read_text()


def test_custom_file_for_mn():
    scope = {}
    exec((ROOT / "mininet_scripts" / "custom.py").read_text(), scope)  # as mn does
    topology = scope["topos"]["obsta"]("random:6", 9)
    assert (len(topology.switches()), len(topology.hosts()), len(topology.links())) == (6, 6, 15)


@aside
def test_ryu_manager_serves_a_stock_network(tmp_path):
    """OBSTA_RYU_MANAGER names another installation's."""
    manager = os.environ.get("OBSTA_RYU_MANAGER", Path(sys.executable).with_name("ryu-manager"))
    folders = dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(tmp_path))
    script = Path(__file__).with_name("stock_network.py")
    result = run(*PRIVATE, sys.executable, script, manager, cwd=tmp_path, env=os.environ | folders)
    assert "received in order: True True True" in result.stdout, result.stderr
    assert "Traceback" not in result.stderr


def test_the_limit_on_open_files_is_raised_for_open_vswitch_too():
    """Under sudo it is usually 1,024, which is too few for TataNld. So is 64 for this network."""
    result = run("prlimit", "--nofile=64:", *OBSTA, "emulate", "random:12", input="exit\n")
    assert (result.returncode, "Try `join h12`" in result.stdout) == (0, True), result.stderr
