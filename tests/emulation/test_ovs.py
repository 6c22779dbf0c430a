import os
from pathlib import Path

import networkx as nx
import pytest

from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.ovs import GroupEntry, parse_groups


def test_equal_group_tables_read_alike_in_whatever_order_they_are_dumped():
    rows = [" group_id=10,type=all,bucket=actions=output:3,bucket=actions=output:2", " group_id=9,type=all"]
    expected = [GroupEntry(9, "all", []), GroupEntry(10, "all", ["actions=output:3", "actions=output:2"])]
    assert parse_groups("\n".join(rows)) == parse_groups("\n".join(reversed(rows))) == expected


@pytest.mark.skipif(not Path("/proc/self/autogroup").exists(), reason="this kernel does not schedule by session")
def test_the_switches_run_before_the_work_of_other_sessions(ovs):
    with EmulatedNetwork(nx.path_graph(["s1"])) as network:
        pid = int(Path(network.ovs.environment["OVS_RUNDIR"], "ovs-vswitchd.pid").read_text())
        if os.getpriority(os.PRIO_PROCESS, pid) >= 0:
            pytest.skip("this user may not raise a priority")
        assert Path(f"/proc/{pid}/autogroup").read_text().endswith("nice -10\n")
        assert Path("/proc/self/autogroup").read_text() != Path(f"/proc/{pid}/autogroup").read_text()
