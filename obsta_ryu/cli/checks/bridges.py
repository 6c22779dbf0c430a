"""Whether a bridge's own options suit the controller."""

import ipaddress
import re
import shlex
from collections.abc import Iterator

from obsta_ryu.cli.checks.findings import Finding, State
from obsta_ryu.cli.checks.ovsdb import Bridge, Remote
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes

_HARMLESS = ("", "127.0.0.1")  # a manager at that address brings no hidden flows, although a controller there does


def check_bridge(bridge: Bridge) -> Iterator[Finding]:
    """Yield what is amiss, each with the command that cures it, in an order in which those are safe to run."""
    name = shlex.quote(bridge.name)
    yield from _check_in_band(bridge)
    if bridge.fail_mode != "secure":
        cure = f"ovs-vsctl set-fail-mode {name} secure"
        yield Finding(State.FAULT, f"{name} would flood if its controller stopped: {cure}")
    if bridge.protocols and "OpenFlow13" not in bridge.protocols:  # none listed means all
        yield Finding(State.FAULT, f"{name} lacks OpenFlow 1.3: ovs-vsctl add bridge {name} protocols OpenFlow13")
    for protocol in bridge.spanning_trees:
        harm = f"{name} runs {protocol.upper()}, and streams cannot use a port that it blocks"
        cure = f"ovs-vsctl set bridge {name} {protocol}_enable=false"
        yield Finding(State.ADVICE, f"{harm}. Unless NORMAL flows or in-band control need it: {cure}")
    protected = [shlex.quote(port.name) for port in bridge.ports if port.protected]
    for port in protected if len(protected) > 1 else ():
        harm = f"{port} is protected, so {name} drops streams between it and its other protected ports"
        yield Finding(State.ADVICE, f"{harm}: ovs-vsctl set port {port} protected=false")
    for interface in (shlex.quote(each.name) for port in bridge.ports for each in port.interfaces if each.lldp):
        harm = f"{interface} of {name} runs LLDP, which swallows the controller's probes"
        yield Finding(State.ADVICE, f"{harm}: ovs-vsctl set interface {interface} lldp:enable=false")


def _check_in_band(bridge: Bridge) -> Iterator[Finding]:
    """In-band control is a fault unless the bridge seems to need it, since the cure would then cut the bridge off."""
    if bridge.disable_in_band:
        return
    name = shlex.quote(bridge.name)
    cure = f"ovs-vsctl set bridge {name} other-config:disable-in-band=true"
    remotes = {each: address for each in bridge.controllers if (address := _in_band_address(each))}
    remotes |= {each: address for each in bridge.managers if (address := _in_band_address(each)) not in _HARMLESS}
    own = {interface.name for port in bridge.ports for interface in port.interfaces}
    needed = [each for each, address in remotes.items() if each.connection_mode or _device_toward(address) in own]
    if needed:
        text = f"{name} uses in-band control for {needed[0].target}, which is safe only if the network has no loop"
        yield Finding(State.ADVICE, f"{text}. Once no control traffic crosses the bridge: {cure}")
    elif remotes or not bridge.controllers:
        verb = "has" if remotes else "would have"
        yield Finding(State.FAULT, f"{name} {verb} in-band control, which floods without end on a loop: {cure}")


def _in_band_address(remote: Remote) -> str:
    """The address for which Open vSwitch adds hidden flows, or "". It does so only when it connects to an IPv4 one."""
    if remote.connection_mode == "out-of-band" or not (found := re.match(r"(?:tcp|ssl):([^:]+)", remote.target)):
        return ""
    try:
        return str(ipaddress.IPv4Address(found[1]))
    except ValueError:
        return ""


def _device_toward(address: str) -> str | None:
    """The interface by which this machine reaches an address."""
    try:
        found = re.search(r"\bdev (\S+)", processes.run(["ip", "route", "get", address]))
    except ObstaError:
        return None
    return found[1] if found else None
