"""Rate-limited links."""

import struct
import time

from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.traffic import Sender
from obsta_ryu.machine.processes import wait_until
from tests.network.support import links_taken, raw_socket, ring, set_up_tree

ROUND = 0.3


def test_the_tree_leaves_cross_traffic_once_and_not_its_own(emulate):
    network, controller = emulate(ring(5), live_weights=True, probe_interval=ROUND)
    source, member, narrow = network.host("s1"), network.host("s3"), network.links_between("s1", "s2")[0].a
    network.run(*f"tc qdisc replace dev {narrow.interface} root tbf rate 4mbit burst 5k latency 200ms".split())
    receivers, tree = set_up_tree(controller, source, [member])
    assert tree["edges"] == [[1, 2], [2, 3]]

    def moves():
        updates = controller.api.get("statistics")["updates"]
        return updates.get("reroute", 0) + updates.get("repair", 0)

    time.sleep(8 * ROUND)  # the links are measured at rest
    flood = source.send(GROUP, rate=450, count=2000)  # 5.4 Mbit/s of our own
    flood.wait()
    assert receivers[0].delivery(flood).lost
    assert moves() == 0

    stream = source.send(GROUP, rate=200)
    network.ovs.ofctl("add-flow", "s1", f"dl_type=0x88b5,actions=output:{narrow.port}")
    raw = raw_socket(source, 0x88B5)

    class Frames:
        """Gives each numbered packet an Ethernet header of another protocol."""

        def send(self, payload):
            raw.send(b"\x02" * 12 + struct.pack("!H", 0x88B5) + payload)

        def __enter__(self):
            pass

        def __exit__(self, *_):
            raw.close()

    cross = Sender(Frames(), 280, [bytes(1400)] * 280 * 60)  # 3.2 Mbit/s, which fits once the tree has gone
    wait_until(moves, "the tree to move", 30)
    time.sleep(25 * ROUND)
    assert moves() == 1
    assert links_taken(network, source, receivers) == {(1, 5), (5, 4), (4, 3)}
    cross.stop()
    stream.stop()


def test_overloaded_links_are_not_taken_for_dead_ones(emulate):
    network, controller = emulate(ring(4), probe_interval=ROUND)
    for end in (end for link in network.links for end in link):
        network.run(*f"tc qdisc replace dev {end.interface} root tbf rate 5mbit burst 5k latency 50ms".split())
    hosts, groups = list(network.hosts.values()), [f"239.8.0.{n}" for n in range(4)]
    receivers = [set_up_tree(controller, hosts[n], [hosts[n - 2]], group)[0][0] for n, group in enumerate(groups)]
    senders = [host.send(group, rate=850) for host, group in zip(hosts, groups, strict=True)]  # 10 Mbit/s each
    verdicts = ("is down", "it is overloaded")
    wait_until(lambda: any(each in controller.log() for each in verdicts), "a link to lose every echo", 200)
    time.sleep(10 * ROUND)
    for sender in senders:
        sender.stop()
    assert all(receiver.delivery(sender).lost for receiver, sender in zip(receivers, senders, strict=True))
    assert "error sending" not in network.ovs.log(), "the full queues have held up other ports"
    assert "is down" not in controller.log()
