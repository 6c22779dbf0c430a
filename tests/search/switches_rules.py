"""The rules of streams on a network with access ports and bonds."""

import re

from tests.network.stream_rules import StreamRules


class HostRules(StreamRules):
    """Reads a bond's members as its lowest, and the root of an access port as one of that port's VLAN."""

    def __init__(self, network):
        super().__init__(network)
        self._hosts = {(host.node, port): host for host in network.hosts.values() for port in host.ports}
        self._roots = [(key, port, self._hosts[port].group_name(group)) for key, port, group in self._roots]
        for key, entry in self.entries.items():
            is_group = isinstance(entry, list)
            self.entries[key] = (
                [self._to_bonds(key[0], b) for b in entry] if is_group else self._to_bonds(key[0], entry)
            )

    def _to_bonds(self, node, actions):
        def lowest(found):
            host = self._hosts.get((node, int(found[0])))
            return str(host.port) if host else found[0]

        return re.sub(r"(?<=output:)\d+", lowest, actions)
