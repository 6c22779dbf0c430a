"""Any of our topologies for Mininet's own `mn`, with a controller that you have started.

sudo .venv/bin/mn --custom mininet_scripts/custom.py --topo obsta,TataNld --controller remote \
    --switch ovs,datapath=user,protocols=OpenFlow13

`mn` uses the machine's Open vSwitch, and after an error it deletes every bridge and kills processes by name.
"""

from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.topology import GraphTopo

topos = {
    "obsta": lambda *words: GraphTopo(load_topology(",".join(map(str, words)))),  # mn splits at commas
    "tatanld": lambda: GraphTopo(load_topology("TataNld")),
    "ussignal": lambda: GraphTopo(load_topology("UsSignal")),
}
