"""Open vSwitch's bonds with LACP, between a switch and a host's hypervisor."""

from collections.abc import Mapping

from obsta_ryu.emulation.ovs import OpenVSwitch
from obsta_ryu.machine import processes

_OPTIONS = "bond_mode=balance-tcp", "lacp=active", "other_config:lacp-time=fast"


def add_bond(bridge: str, name: str, members: Mapping[str, int]) -> list[object]:
    """Returns the arguments of ovs-vsctl that make one bond of a bridge's interfaces, each with its port's number."""
    words: list[object] = [word for interface in members for word in ("--", "del-port", bridge, interface)]
    words += ["--", "add-bond", bridge, name, *members, *_OPTIONS]
    for interface, number in members.items():
        words += ["--", "set", "interface", interface, f"ofport_request={number}"]
    return words


def wait_lacp(ovs: OpenVSwitch, interfaces: int) -> None:
    """Wait until so many interfaces have agreed with their far ends to carry a bond's frames."""
    processes.wait_until(lambda: ovs.appctl("lacp/show").count("may_enable: true") == interfaces, "LACP", 60, 0.05)
