"""Read a tree back from the rules that an earlier run has left."""

from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Priority, lane_key
from obsta_ryu.forwarding.route import Route
from obsta_ryu.forwarding.rules import Entry, Flow, FlowKey, Group, Match, Output, Port


class InheritedRules:
    """The outputs of each flow, its group's included."""

    def __init__(self, table: int) -> None:
        self._table = table
        self.outputs: dict[tuple[int, FlowKey], list[Output]] = {}
        self._replicas: dict[tuple[int, int | None], list[Output]] = {}  # by address, since their matches have changed

    def add(self, dpid: int, entries: list[Entry]) -> None:
        groups = {entry.key: entry for entry in entries if isinstance(entry, Group)}
        for flow in entries:
            if isinstance(flow, Flow):
                self.outputs[dpid, flow.key] = flow.copies(groups)
                if flow.key.priority == Priority.REPLICA and isinstance(flow.key.match, Match):
                    self._replicas[dpid, flow.key.match.eth_src] = self.outputs[dpid, flow.key]

    def clear(self) -> None:
        self.outputs.clear()
        self._replicas.clear()

    def route(self, root: FlowKey, ingress: Port, topology: Topology) -> Route:
        """Follow a packet from the root, over the links that routes may use now."""
        uplinks, receivers = {}, dict[int, tuple[int, ...]]()
        copies = [(ingress.switch, each) for each in self.outputs[ingress.switch, root]]
        for switch, output in copies:
            port = Port(switch, output.port)
            if output.eth_src == addresses.OWN and topology.is_host_port(port):
                receivers[switch] = (*receivers.get(switch, ()), output.port)
            elif (link := topology.link_at.get(port)) and output.eth_dst and output.eth_src:
                far = (link.a if port == link.b else link.b).switch
                if far in uplinks or far == ingress.switch or (switch, far) not in topology.hops:
                    continue
                uplinks[far] = topology.hops[switch, far]
                lane = self.outputs.get((far, lane_key(self._table, output.eth_dst & addresses.ID_MASK)), ())
                onward = self._replicas.get((far, output.eth_src), [output._replace(port=each.port) for each in lane])
                copies += [(far, each) for each in onward]
        return Route(ingress, uplinks, {}).with_receivers(receivers)
