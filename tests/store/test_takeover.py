"""The real process, with a real etcd that is restored or full, with faults of its own, and beside the last release."""

import json
import subprocess
import sys

import pytest

from obsta_ryu.errors import UnavailableError
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.store.state_file import StateFile
from tests.network.support import aside
from tests.store.cluster import ROOT, URL, etcdctl, fill_up, restore
from tests.store.test_state_file import ROWS

pytestmark = aside

FIRST_WITH_ETCD = "244e6fb"
# For that release: put the given overrides in a new file and an empty etcd, or print what the two hold
OLD_STORES = """
import json, sys
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.store.etcd import Etcd
from obsta_ryu.store.shared_writes import SharedWrites
from obsta_ryu.store.state_file import StateFile
etcd, file = Etcd(parse_settings({"cluster": sys.argv[1]}), 5), StateFile(sys.argv[2])
if rows := json.loads(sys.argv[3]):
    file.save(rows)
shared = SharedWrites(etcd, rows, id)
assert shared.follow(etcd, etcd.read("cluster/").get("version"))
print(json.dumps([file.load(), shared.rows]))
"""


@pytest.fixture
def old_release(tmp_path):
    archive = subprocess.run(["git", "archive", FIRST_WITH_ETCD, "obsta_ryu"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy has no commit {FIRST_WITH_ETCD}")
    (folder := tmp_path / "release").mkdir()
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def pair(launch, **options):
    """A leader on Ryu, and a standby on os-ken."""
    leader = launch("ryu", **options)
    leader.leads()
    standby = launch("os-ken", **options)
    standby.follows(leader)
    return leader, standby


def any_pair(launch, **options):
    """The same, but started together, so that either may lead."""
    nodes = [launch(framework, **options) for framework in ("ryu", "os-ken")]
    nodes.remove(leader := leader_of(*nodes))
    nodes[0].follows(leader)
    return leader, nodes[0]


def leader_of(*nodes):
    def agreed():
        views = [node.view() for node in nodes]
        leaders = [node for node, view in zip(nodes, views, strict=True) if view.get("role") == "leader"]
        named = {(view.get("leader") or {}).get("name") for view in views}
        return leaders and named == {leaders[0].name} and not any(view["etcd_problem"] for view in views) and leaders[0]

    return wait_until(agreed, "a leader", 20)


def test_a_restored_snapshot_undoes_no_override_unless_the_files_are_unrelated(etcd, launch, tmp_path):
    first, second = nodes = any_pair(launch)
    first.drain(1)
    etcdctl("snapshot", "save", snapshot := tmp_path / "snapshot")
    first.drain(2)
    first.drain(1, False)
    second.has_drained(2)

    restore(etcd, snapshot)
    told = "etcd has lost overrides, as by a restore from a snapshot, and this controller has put them back"
    wait_until(lambda: f"{told}: no drain/1, drain/2 = true\n" in first.log() + second.log(), "the log", 20)
    assert etcdctl("get", "--prefix", "/obsta/writes/").split() == ["/obsta/writes/drain/2", "true"]
    for node in nodes:
        node.has_drained(2)
        assert node.log().count("s1 is drained") <= 1 and "s2 is back" not in node.log()
        node.stop()

    restore(etcd, snapshot)  # while no controller runs
    second.start()
    wait_until(lambda: "drain/2" in etcdctl("get", "--prefix", "/obsta/writes/"), "the file's overrides in etcd", 20)
    second.has_drained(2)
    second.stop()

    second.state.unlink()
    StateFile(str(second.state)).save({"drain/3": True})  # as a lone controller would
    restore(etcd, snapshot)
    second.start()
    second.has_drained(1)
    (kept,) = tmp_path.glob("*.replaced-*")
    second.expect(f"whose own replace them: drain/1 = true, no drain/3. What it had before is kept in {kept}")
    assert StateFile(str(kept)).load() == {"drain/3": True}


def test_a_takeover_while_etcd_is_out_of_space(launch, obsta):
    first, second = pair(launch)
    first.drain(1)
    second.has_drained(1)
    wait_until(lambda: first.view()["controllers"][0]["switches"], "etcd to hear of the switch", 20)
    fill_up()
    for node, effect in ((first, "it leads, but takes no writes"), (second, "it can take over, but would take no")):
        node.expect(f"(its alarm NOSPACE). Until this controller can use it again, {effect}")
        assert "\nobsta_etcd_up 0.0\n" in node.get("/metrics")[1]
        shown = obsta("show", "cluster", "--api", node.api.address)[1].splitlines()
        assert f"NOSPACE). Meanwhile {effect}" in shown[1]
        assert [line.split()[:2] for line in shown[3:]] == [["c1", "leader"], ["c2", "standby"]]
    first.kill()
    first.start()
    second.leads()
    assert second.get("/readyz")[0] == 200
    with pytest.raises(UnavailableError, match="NOSPACE"):
        second.drain(2)
    wait_until(lambda: "c2 leads" in first.get("/readyz")[1], "the newcomer to know who leads", 20)
    etcdctl("alarm", "disarm")
    first.follows(second)
    second.drain(1, False)
    first.has_drained()
    assert "no longer leads" not in second.log()


def test_a_leader_that_fails_or_hangs_gives_way_and_one_that_is_busy_does_not(launch):
    on_ryu, on_os_ken = pair(launch, faulty=True)
    generation = on_ryu.view()["generation"]
    on_ryu.order("dawdle")  # for longer than the lease
    wait_until(on_ryu.has_done_as_ordered, "the long event to end", 20)
    assert (leader_of(on_ryu, on_os_ken), on_ryu.view()["generation"]) == (on_ryu, generation)

    for ill, well, fault, cause in (
        (on_ryu, on_os_ken, "raise", "its event loop keeps failing"),
        (on_os_ken, on_ryu, "hang", "its event loop is stuck"),
    ):
        ill.order(fault)
        well.leads()
        assert [ill.get(path) for path in ("/readyz", "/healthz")] == [
            (503, f"this controller does not work: {cause}")
        ] * 2
        ill.expect(f"gives up its lease until it works again: {cause}")
        ill.order("")
        ill.follows(well)
        assert ill.get("/healthz")[0] == 200
    assert on_ryu.log().count("RuntimeError: a bug") == 1

    on_ryu.order("hang")  # which stops all its green threads
    on_os_ken.leads()
    assert on_ryu.get("/readyz", timeout=0.2)[0] is None


def test_every_kind_of_override_passes_between_the_releases(stand, old_release, tmp_path):
    def old_stores(rows):
        command = [sys.executable, "-c", OLD_STORES, URL, file.path, json.dumps(rows)]
        return json.loads(subprocess.check_output(command, cwd=old_release))

    file, rows = StateFile(str(tmp_path / "state.db")), ROWS | {"join/3/2/vlan10:ff3e::1": True}
    old_stores(rows)
    assert file.load_copy() == (rows, None)
    new = stand("without a file")
    new.leads()
    new.has(rows)
    new.commit({"weight/2/3": 2.5})
    assert new.overrides.copy.history
    file.save(*new.overrides.copy)
    assert old_stores({}) == [rows | {"weight/2/3": 2.5}] * 2


def test_a_rolling_upgrade_and_the_way_back(etcd, launch, old_release, tmp_path):
    one, other = any_pair(launch, root=old_release)
    one.drain(1)
    other.has_drained(1)
    etcdctl("snapshot", "save", snapshot := tmp_path / "snapshot")
    assert "history" not in etcdctl("get", "--prefix", "/obsta/")

    other.stop()
    other.root = ROOT
    other.start()
    other.follows(one)
    other.has_drained(1)
    one.drain(2)
    other.has_drained(1, 2)
    one.drain(1, False)
    other.has_drained(2)
    wait_until(lambda: "drain/1" in etcdctl("get", "/obsta/cluster/history"), "the change to be recorded", 20)

    one.stop()
    one.start()
    other.leads()
    other.drain(3)
    one.follows(other)
    one.has_drained(2, 3)
    assert "WARNING" not in other.log().rpartition("listening for switches")[2]

    restore(etcd, snapshot)
    other.expect("has put them back: no drain/1, drain/2 = true, drain/3 = true")
    one.has_drained(2, 3)

    other.stop()
    one.leads()
    one.drain(2, False)
    one.has_drained(3)
    assert not list(tmp_path.glob("*.replaced-*"))
