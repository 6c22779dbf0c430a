#!/usr/bin/env python3
"""Stream a video to three hosts while a fourth joins: a scenario to copy and change.

sudo .venv/bin/python mininet_scripts/video.py [TOPOLOGY] [--controller 127.0.0.1:6653]
"""

from obsta_ryu.emulation import GROUP, Emulation, load_topology, pick_nodes, run_script, script_parser, video


def scenario(flags):
    graph = load_topology(flags.topology, weights=flags.weights, seed=flags.seed)
    with Emulation.from_flags(flags, graph, hosts=pick_nodes(graph, 4, flags.source)) as net:
        source, latecomer, *viewers = net.hosts
        clip, copy = net.folder / "clip.ts", net.folder / "copy.ts"
        video.make_clip(clip, seconds=3)

        recorder = viewers[0].join(GROUP, record=copy)
        for host in viewers[1:]:
            host.join(GROUP)
        net.wait_tree(source, viewers)

        ffmpeg = video.stream(source, clip, GROUP)
        latecomer.join(GROUP)
        net.wait_tree(source, [*viewers, latecomer])
        net.print_trees()
        ffmpeg.communicate()
        recorder.wait_quiet()
        recorder.leave()

        original = video.decode_source(clip)
        verdict = video.judge(original, video.decode(copy))
        print(f"{viewers[0]} decoded {verdict.intact} of {len(original)} frames intact")
        return 0 if verdict.whole else 1


if __name__ == "__main__":
    parser = script_parser(__doc__)
    parser.add_argument("topology", nargs="?", default="TataNld", help="a file, a name or a generator")
    parser.add_argument("--source", metavar="NODE", help="an id or a label (default: the best-connected node)")
    run_script(scenario, parser)
