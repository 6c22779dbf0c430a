"""Whether reading takes linear time: each reader on a file, and on one that is ten times as large.

python -m benchmarks.reading [--rows 10000] [--rounds 3]
"""

import argparse
import json
import logging
import tempfile
import time
from pathlib import Path

import networkx as nx

from benchmarks.spread import spread
from obsta_ryu.datasets import load_streams, load_topology, load_trace
from obsta_ryu.startup.configuration import read_config
from obsta_ryu.terminal.output import print_table

NETWORK = load_topology("ba:1000")


def topologies(count):
    """A ring of this many links, in each format."""
    links = [(n, (n + 1) % count) for n in range(count)]
    graph = nx.Graph(links)
    nx.set_edge_attributes(graph, 2, "weight")

    def each(form):
        return "".join(form.format(a, b) + "\n" for a, b in links)

    ports = [{"src": {"dpid": f"{a + 1:016x}"}, "dst": {"dpid": f"{b + 1:016x}"}} for a, b in links]
    sndlib = "<nodes>" + each('<node id="{0}"/>') + "</nodes>"
    sndlib += "<links>" + each("<link><source>{0}</source><target>{1}</target></link>") + "</links>"
    return {
        "CSV": "source,target,weight\n" + each("{0},{1},2.5"),
        "edge list": each("{0} {1} 2.5"),
        "GraphML": "\n".join(nx.generate_graphml(graph)),
        "GML": "\n".join(nx.generate_gml(graph)),
        "node-link JSON": json.dumps(nx.node_link_data(graph, edges="edges")),
        "Ryu's links": json.dumps(ports),
        "SNDlib, native": "NODES (\n" + each("{0} ( 1 2 )") + ")\nLINKS (\n" + each("L ( {0} {1} ) 9") + ")\n",
        "SNDlib, XML": f"<network><networkStructure>{sndlib}</networkStructure></network>",
        "SteinLib": f"SECTION Graph\nNodes {count}\nEdges {count}\n"
        + "".join(f"E {a + 1} {b + 1} 2\n" for a, b in links)
        + "END\n",
        "Inet": f"{count} {count}\n" + each("{0} {0} 7") + each("{0} {1} 2"),
        "BRITE": f"Nodes: ( {count} )\n" + each("{0} 1 2") + f"Edges: ( {count} )\n" + each("{0} {0} {1} 5 1.5 10"),
        "REPETITA": "NODES\nlabel x y\n"
        + each("n{0} 1 2")
        + "EDGES\nlabel src dest weight bw delay\n"
        + each("e {0} {1} 1 1000 5"),
    }


def cases(count):
    """By name: how to read it, and the files."""

    def trace(path):
        return load_trace(path, NETWORK, "s1")

    def rows(header, form):
        return header + "\n" + "".join(form.format(n, n % 999 + 2, n + 1, n % 50) + "\n" for n in range(count))

    found = {name: (load_topology, {"file": content}) for name, content in topologies(count).items()}
    for end, name in (("\n", "LF"), ("\r", "CR")):
        found[f"CSV among empty rows, {name}"] = (
            load_topology,
            {"file": (end * 10 * count).join(["", "from,to", "a,b"])},
        )
    found["edge list among empty rows"] = load_topology, {"file": (" \n" * 10 * count).join(["", "a b", "b c"])}
    found["events"] = trace, {"file": rows("slot,node,event", "{2},s{1},join")}
    found["viewers"] = trace, {"file": rows("viewer,start,duration_s", "v{0},{0},600")}
    header = "slot,node,event,stream,source,mbps,priority,keep_order,time,obsta_version"
    recording = {"file": rows(header, "{2},s{1},join,tv{3},s1,4,0,false,{0},1")}
    found["a recording"] = lambda path: load_streams(path, NETWORK, path), recording
    matrix = "NODES (\na\nb\n)\nDEMANDS (\n" + "d ( a b ) 1 {0} UNLIMITED\n" * 50 + ")\n"
    found["demand matrices"] = trace, {f"file/{n}.txt": matrix.format(n) for n in range(count // 50)}
    found["a config file"] = read_config, {"file": rows("[obsta]\nbranch_costs =", "    s{0}=2\n\n# why")}
    return found


def seconds(read, files):
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(content.encode())
        started = time.process_time()
        read(f"{folder}/file")
        return time.process_time() - started


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args(argv)
    small, large, rows = cases(arguments.rows), cases(10 * arguments.rows), []
    for name in small:
        times = [(seconds(*small[name]), seconds(*large[name])) for _ in range(arguments.rounds)]
        rows.append([name, spread((long for _, long in times), 2), spread((long / short for short, long in times), 1)])
    print_table(["file", f"seconds for {10 * arguments.rows:,} rows", f"over those for {arguments.rows:,}"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
