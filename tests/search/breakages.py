"""Ways to break the controller on purpose, to show that the walk can find each."""

from obsta_ryu.control.network.former_links import FormerLinks
from obsta_ryu.control.streams import fallback
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.reach import Reach
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.forwarding.update import Update
from obsta_ryu.membership import Membership

# Each replaces one function: its owner, its name, and the replacement.
BREAKAGES = {
    # An update commits without waiting for its barriers.
    "no-barriers": (Update, "_await", lambda update, switches: update._proceed()),
    # Old rules go while packets are still on their way to them.
    "no-grace-period": (Fabric, "after_grace_period", lambda fabric, callback: callback()),
    # The receivers that a takeover finds are dropped before they could answer a query.
    "no-presumed-receivers": (Listeners, "presume", lambda listeners, stream, ports: None),
    # A bypass is not thought to serve anybody.
    "no-reach": (fallback, "find_reach", lambda *_: Reach(set(), False, False)),
    # A failed link's ports stop admitting tunnels while fast-failover groups still lead there.
    "no-former-links": (FormerLinks, "_may_be_used", lambda links, port: False),
    # Entries stay on a bond's member that has failed.
    "no-member-failover": (Switch, "set_working_members", lambda switch, now: setattr(switch.port_map, "working", now)),
    # Nobody asks for the reports of a host that turns up.
    "no-query-after-move": (Membership, "solicit", lambda *_: None),
    # The algorithm does not start from the tree that a takeover finds.
    "no-adoption": (Admission, "adopt", lambda admission, stream, alone: None),
}


def break_controller(name):
    """For the rest of this process. None breaks nothing."""
    if name:
        owner, function, replacement = BREAKAGES[name]
        assert callable(getattr(owner, function))
        setattr(owner, function, replacement)
