"""Whether the bridges of this machine's own Open vSwitch suit the controller."""

import json
import shutil
from typing import Any

from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes

_LIST = ("ovs-vsctl", "--timeout=5", "--format=json", "--columns=name,fail_mode,protocols,controller", "list", "bridge")


def _values(cell: Any) -> list[Any]:
    """A cell's values. OVSDB gives a set of one as the bare value."""
    return list(cell[1]) if isinstance(cell, list) and cell[0] == "set" else [cell]


def check_bridges() -> str:
    """Describe the bridges, or raise for a faulty one. One without a controller may not be ours, and gets advice."""
    if not shutil.which(_LIST[0]):
        return "Open vSwitch is not installed here"
    try:
        bridges = sorted(json.loads(processes.run(_LIST))["data"], key=lambda bridge: bridge[0])
    except ObstaError as error:
        return "not checked: run this with sudo" if "denied" in str(error) else "Open vSwitch does not run here"
    faults, advice = [], []
    for name, fail_mode, protocols, controllers in bridges:
        found = []
        if _values(fail_mode) != ["secure"]:
            found.append(f"{name} would flood if its controller stopped: ovs-vsctl set-fail-mode {name} secure")
        if _values(protocols) and "OpenFlow13" not in _values(protocols):  # none listed means all
            found.append(f"{name} lacks OpenFlow 1.3: ovs-vsctl add bridge {name} protocols OpenFlow13")
        if _values(controllers):
            faults += found
        else:
            advice += found
    if faults:
        raise ObstaError("; ".join(faults))
    if advice:
        return "before these get a controller: " + "; ".join(advice)
    return f"all {len(bridges)} have fail-mode=secure and OpenFlow 1.3" if bridges else "there are none here"
