"""What the benchmarks on Open vSwitch share."""

import networkx as nx

from obsta_ryu.datasets import default_source
from obsta_ryu.emulation.scenario import announce


def host_nodes(graph, receivers, choose):
    """The source's node, and random ones for the receivers. Every port slows the userspace datapath down."""
    origin = default_source(graph)
    nodes = sorted(nx.node_connected_component(graph, origin) - {origin})
    choose.shuffle(nodes)
    return [origin, *nodes[:receivers]]


def join_streams(controller, source, hosts, count, choose):
    """Join all hosts to a first group and three to each other one. Returns the hosts and the receivers, by group."""
    first, *others = (f"239.1.{number >> 8}.{number & 255}" for number in range(1, count + 1))
    members = {first: hosts} | {group: choose.sample(hosts, min(3, len(hosts))) for group in others}
    receivers = {group: [host.join(group) for host in chosen] for group, chosen in members.items()}
    for group in members:
        announce(controller, source, group)
    return members, receivers


def redundant_links(network, tree):
    """The links of a tree that have a way round."""
    bridges = set(map(frozenset, nx.bridges(network.graph)))
    links = [[network.nodes[dpid] for dpid in link] for link in tree["edges"]]
    return [link for link in links if frozenset(link) not in bridges]
