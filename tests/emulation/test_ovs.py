from obsta_ryu.emulation.ovs import GroupEntry, parse_groups


def test_equal_group_tables_read_alike_in_whatever_order_they_are_dumped():
    rows = [" group_id=10,type=all,bucket=actions=output:3,bucket=actions=output:2", " group_id=9,type=all"]
    expected = [GroupEntry(9, "all", []), GroupEntry(10, "all", ["actions=output:3", "actions=output:2"])]
    assert parse_groups("\n".join(rows)) == parse_groups("\n".join(reversed(rows))) == expected
