"""The hooks by which the parts of the controller hear of switches, ports, links, packets and time."""

import math
from collections.abc import Iterator, Set
from enum import Enum
from typing import ClassVar, NamedTuple, get_type_hints

from obsta_ryu.control import frames
from obsta_ryu.control.clock import Clock
from obsta_ryu.control.journal import Journal
from obsta_ryu.control.settings import Settings
from obsta_ryu.control.topology import Link, Topology
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import Channel, Trap
from obsta_ryu.forwarding.route import Hop
from obsta_ryu.forwarding.rules import Entry, FlowKey, Port
from obsta_ryu.forwarding.segment import VlanMac
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch


class Context(NamedTuple):
    """What every feature may use."""

    settings: Settings
    topology: Topology
    fabric: Fabric
    journal: Journal
    clock: Clock
    features: "Features"


class PortKind(Enum):
    """What a port is for. One that is up is a host port until it proves to be the end of a link."""

    DOWN = "down"
    HOST = "host"
    LINK = "link"


class PortChange(NamedTuple):
    port: Port
    before: PortKind
    after: PortKind
    just_plugged: bool = False  # its carrier has come up now, and not only our knowledge of it


class Arrival(NamedTuple):
    """A frame that one of our rules has sent to the controller."""

    port: Port  # for a member of a bond, the bond
    frame: bytes  # without its tag
    trap: Trap
    link: Link | None  # the one that it came by
    channel: Channel | None  # if it is data for a group that may be routed
    tag: bytes  # empty if it had none, unless it came by an access port, which gives it one
    vlan: int
    wire_tag: bytes  # as it reached the controller

    @property
    def loop_probe(self) -> bool:
        return self.trap is Trap.PROBE and frames.is_loop_probe(self.frame)

    @property
    def probe_on_link(self) -> bool:
        return self.link is not None and self.trap is Trap.PROBE and not (self.loop_probe or self.tag)

    @property
    def echo_reply(self) -> bool:
        return self.trap is Trap.PROBE and frames.is_echo_reply(self.frame)

    @property
    def echoed(self) -> Link | None:
        """The link whose echo this frame answers, if any."""
        return self.link if self.probe_on_link and self.echo_reply else None

    @property
    def sample(self) -> bool:
        """Whether this is a copy of a packet that its tree has taken."""
        return self.channel is not None and frames.is_sample(self.frame)


class Feature:
    """One part of the controller. It overrides the hooks that it needs, and is listed in `Controller`.

    Whoever notices a change first brings `Topology` or `Fabric` up to date, and then calls the hook of every feature.

    A feature *needs* the features that its constructor takes, and may call no others. It *follows* those whose hooks
    must run before its own. They are given by name, since it need not be able to import them.
    """

    follows: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def needs(cls) -> list[type["Feature"]]:
        """Returns the kinds of feature that its constructor takes."""
        return [kind for kind in get_type_hints(cls.__init__).values() if kind in Feature.__subclasses__()]

    def __init__(self, context: Context) -> None:
        self._settings, self._topology, self._fabric, self._journal, self._clock, self._features = context

    def settings_changed(self, settings: Settings) -> None:
        """The settings have been reloaded. Only those of `CHANGED_IN_PLACE` differ."""
        self._settings = settings

    # Switches

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        """A switch that connects for the first time holds rules of an earlier run. What no feature adopts will go."""

    def switch_ready(self, switch: Switch) -> None:
        """A switch has connected, holds the rules that we want, and has had its ports announced."""

    def switch_opened(self, switch: Switch) -> None:
        """A switch takes new flows again: it is ready, or the pause after it refused one is over."""

    def switch_lost(self, switch: Switch) -> None:
        """A switch's connection has ended or been replaced. It goes on forwarding."""

    def switch_abandoned(self, switch: Switch) -> None:
        """A switch has long had neither a connection nor a link. It is forgotten once no rule is wanted on it."""

    # Ports and links

    def port_changed(self, change: PortChange) -> None:
        """A port has come up or gone down, or has become or ceased to be the end of a link."""

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        """A host port has begun or ceased to forward the flood. When it ceases, all that lets its frames in must go."""

    def reports_missed(self, port: Port) -> None:
        """A host port's reports reach us again, after a time in which they did not."""

    def loops_changed(self, ports: Set[Port]) -> None:
        """`Topology.loops` has changed for these ports."""

    def host_arrived(self, port: Port, host: VlanMac) -> None:
        """A MAC address has turned up on a port at which it was not known. It may have come from another."""

    def host_moved_away(self, port: Port, vlan: int) -> None:
        """A host has left for another port, and its old port is still up."""

    def vlan_changed(self, vlan: int, in_use: bool) -> None:
        """A tagged VLAN has come into use, or has long been silent and is needed by no feature."""

    def link_changed(self, link: Link, up: bool) -> None:
        """A link can now carry tunnels, or has been given up."""

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        """The graph has been worked out anew, and routes may no longer use the hops in `lost`.

        `renewed` says that `Topology.network` is a new object.
        """

    # Messages

    def members_changed(self, groups: Set[str]) -> None:
        """What the hosts want of these groups may have changed."""

    def packet_in(self, arrival: Arrival) -> None:
        """A frame has come from a port that is up and within its rate limit.

        Its VLAN is one that the port may use, unless the frame is a copy that a feature has asked for.
        """

    def flow_removed(self, switch: Switch, key: FlowKey, idle: bool) -> None:
        """A switch reports that a flow of ours is gone, which we did not remove. `idle` means that it timed out."""

    def entry_refused(self, switch: Switch, entry: Entry) -> None:
        """A switch has refused a flow, a group or a meter that we want, and not because a table is full."""

    # Time

    def next_turn(self) -> None:
        """The clock has begun a turn, of which each round has a few."""

    def next_round(self) -> None:
        """The clock has begun a round, right after that round's first turn."""

    def advance(self) -> None:
        """Do what is due. Called after each batch of events, and at `next_deadline` at the latest."""

    @property
    def next_deadline(self) -> float:
        return math.inf

    # Questions, to which one feature's yes is enough

    def has_hosts(self, port: Port) -> bool:
        """Whether hosts are known to be behind a port, even if none has been heard for long."""
        return False

    def needs_vlan(self, vlan: int) -> bool:
        """Whether a VLAN that has long been silent must stay in use."""
        return False

    def needs_former_links(self) -> bool:
        """Whether rules that we have not seen or not adopted may still send tunnels over links that we lack."""
        return False

    def inherits(self, channel: Channel) -> bool:
        """Whether an earlier run's rules may be serving a channel that has no stream yet."""
        return False


class Features:
    """All of a controller's features, in the order in which their hooks are called."""

    def __init__(self) -> None:
        self._features: list[Feature] = []
        self._having: dict[str, list[Feature]] = {}

    def __iter__(self) -> Iterator[Feature]:
        return iter(self._features)

    def add(self, *features: Feature) -> None:
        """Append features. Raises `TypeError` if one lacks a feature that it needs, or precedes one that it follows."""
        self._features += features
        self._having.clear()
        names = [type(feature).__name__ for feature in self._features]
        known = {kind.__name__ for kind in Feature.__subclasses__()}
        for place, (name, feature) in enumerate(zip(names, self._features, strict=True)):
            for needed in feature.needs():
                if needed.__name__ not in names:
                    raise TypeError(f"{name} needs {needed.__name__}, which is not listed")
            for earlier in feature.follows:
                if earlier not in known:
                    raise TypeError(f"{name} follows {earlier}, which is no feature")
                if earlier in names[place:]:
                    raise TypeError(f"{name} must be listed after {earlier}")

    def having(self, hook: str) -> list[Feature]:
        """Returns those that override a hook. For the hooks of each join, the calls that do nothing would add up."""
        if (found := self._having.get(hook)) is None:
            found = self._having[hook] = [f for f in self if getattr(type(f), hook) is not getattr(Feature, hook)]
        return found
