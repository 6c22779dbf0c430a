"""Have the switches of an emulation watch their links by BFD."""

import json

from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.errors import InputError
from obsta_ryu.machine import processes

LONGEST = 60_000  # milliseconds


def check_interval(milliseconds: object, name: str = "bfd") -> None:
    if isinstance(milliseconds, bool) or not (isinstance(milliseconds, int) and 1 <= milliseconds <= LONGEST):
        raise InputError(f"{name} must be a whole number of milliseconds from 1 to {LONGEST}, not {milliseconds!r}")


def start_bfd(network: EmulatedNetwork, milliseconds: int) -> None:
    """Start BFD on every link, and wait until all sessions are up. A port is not live after three silent intervals."""
    options = "bfd:enable=true", f"bfd:min_tx={milliseconds}", f"bfd:min_rx={milliseconds}"
    ends = [end.interface for cable in network.links for end in cable]
    if ends:
        network.ovs.vsctl(*(word for end in ends for word in ("--", "set", "interface", end, *options)))

    def all_up() -> bool:
        listing = json.loads(network.ovs.vsctl("--format=json", "--columns=bfd_status", "list", "interface"))
        return sum(["forwarding", "true"] in status[1] for (status,) in listing["data"]) == len(ends)

    processes.wait_until(all_up, "the BFD sessions to come up", 60 + milliseconds / 100, 0.1)
