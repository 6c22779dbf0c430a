"""A link with delay, on a kernel that may have no netem."""

import contextlib
import queue
import socket
import threading
import time

from obsta_ryu.emulation.ovs import SO_RCVBUFFORCE
from obsta_ryu.emulation.shaping import shape_links
from obsta_ryu.errors import ObstaError

ETH_P_ALL = 3


def delay_link(network, one, other, milliseconds):
    """Before the controller starts."""
    network.graph.edges[one, other]["delay_ms"] = milliseconds
    try:
        shape_links(network)
    except ObstaError as error:
        if "this kernel has no netem" not in str(error):
            raise
        _relay(network, network.links_between(one, other)[0].b, milliseconds / 1000)


def _relay(network, end, seconds):
    """Move the switch's port to a new cable, and carry frames between the two loose ends."""
    bridge = network.bridges[end.node]
    network.run(*["ip", "link", "add", "inner", "up", "type", "veth", "peer", "name", "outer"])
    network.run(*["ip", "link", "set", "outer", "up"])
    network.ovs.vsctl("del-port", bridge, end.interface)
    network.ovs.vsctl("add-port", bridge, "inner", "--", "set", "interface", "inner", f"ofport_request={end.port}")
    network.run("ip", "link", "set", end.interface, "up")
    sockets, stopped = [], threading.Event()
    for interface in (end.interface, "outer"):
        with network.namespace.entered():
            sockets.append(raw := socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        raw.bind((interface, ETH_P_ALL))
        raw.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        raw.settimeout(0.2)

    def take(source, line):
        while not stopped.is_set():
            with contextlib.suppress(OSError):
                frame, address = source.recvfrom(2000)
                if address[2] != socket.PACKET_OUTGOING:
                    line.put((time.monotonic() + seconds, frame))
        line.put(None)

    def give(sink, line):
        for due, frame in iter(line.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            sink.send(frame)

    threads = []
    for source, sink in (sockets, sockets[::-1]):
        line = queue.SimpleQueue()
        threads += [
            threading.Thread(target=take, args=(source, line)),
            threading.Thread(target=give, args=(sink, line)),
        ]
    for each in sockets:
        network.cleanup.callback(each.close)
    for thread in threads:
        thread.start()
        network.cleanup.callback(thread.join)
    network.cleanup.callback(stopped.set)
