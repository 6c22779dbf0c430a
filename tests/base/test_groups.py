import pytest

from obsta_ryu.base.groups import GroupRange, is_link_local, looks_like_group, parse_group
from obsta_ryu.base.vlans import parse_vlans
from obsta_ryu.control.profiles import StreamProfiles
from obsta_ryu.errors import InputError


@pytest.mark.parametrize(
    ("text", "name"),
    [("FF15:0:0::01", "ff15::1"), ("VLAN010:239.1.1.1", "vlan10:239.1.1.1"), ("vlan0:ff3e::8000:1", "ff3e::8000:1")],
)
def test_a_group_has_one_spelling(text, name):
    assert parse_group(text) == name
    assert looks_like_group(text)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "10.0.0.1",
        "239.1.1",
        "239.1.1.01",
        "fd00::1",
        "ff15::1%eth0",
        "ff15::1\0",
        "\udcff",
        "vlan4095:ff15::1",
        "vlan:ff15::1",
        "vlan1:vlan2:ff15::1",
    ],
)
def test_text_that_is_no_group_is_refused(text):
    with pytest.raises(InputError):
        parse_group(text)


def test_link_scope_does_not_depend_on_the_flags():
    groups = ["224.0.0.1", "vlan2:ff02::1", "ff32::1", "224.0.1.1", "ff01::1", "ff03::1", "ff25::1"]
    assert list(map(is_link_local, groups)) == [True] * 3 + [False] * 4


def test_the_x_in_a_prefix_stands_for_any_scope():
    groups = ["ff3e::1", "vlan9:ff35::8000:1", "ff1e::1", "ff3e:40:2001:db8::1", "232.1.1.1"]
    assert list(map(GroupRange.parse("ssm_range", "ff3x::/32").holds, groups)) == [True, True, False, False, False]


def test_a_range_with_a_vlan_wins_over_a_longer_prefix_without():
    profiles = StreamProfiles(["239.1.1.0/24=1", "vlan10:239.0.0.0/8=2", "vlan0:239.1.1.2=3", "ff15::/16=4"], [], [])
    groups = ["239.1.1.1", "vlan20:239.1.1.2", "vlan10:239.1.1.1", "239.1.1.2", "vlan10:ff15::1", "ff16::1"]
    assert [profiles.of(group).mbps for group in groups] == [1, 1, 2, 3, 4, 0]


def test_lists_of_vlans():
    assert parse_vlans("Untagged+10 20-22") == {0, 10, 20, 21, 22}
    for text in ("", "4095", "5-3", "10+", "ten", "1-"):
        with pytest.raises(InputError):
            parse_vlans(text)
