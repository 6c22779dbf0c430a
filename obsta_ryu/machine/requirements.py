"""What an emulation needs of the machine: root and some tools."""

import contextlib
import os
import shutil

from obsta_ryu.errors import ObstaError
from obsta_ryu.machine.processes import run

PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "mnexec": "mininet",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "ifconfig": "net-tools",
    "setpriv": "util-linux",
}


def require(*more_tools: str) -> None:
    """Fail with advice unless an emulation can run. Each further tool comes from a package of its name."""
    if os.geteuid() != 0:
        raise ObstaError("emulation needs root: run this command with sudo")
    require_tools(*more_tools)


def require_tools(*more_tools: str) -> None:
    require_installed(PACKAGES | {tool: tool for tool in more_tools})


def require_installed(packages: dict[str, str]) -> None:
    """Fail with advice unless these programs are installed. `packages` gives each one's Debian package."""
    if missing := [tool for tool in packages if not shutil.which(tool)]:
        wanted = " ".join(sorted({packages[tool] for tool in missing}))
        raise ObstaError(f"{', '.join(missing)} not found on PATH: run `sudo apt-get install {wanted}`")


def has_kernel_datapath() -> bool:
    """Whether Open vSwitch's module is loaded, or could be."""
    with contextlib.suppress(ObstaError):
        return os.path.exists("/sys/module/openvswitch") or bool(run(["modinfo", "-n", "openvswitch"]))
    return False
