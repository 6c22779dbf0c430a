#!/usr/bin/env python3
"""Stream a video to three hosts while a fourth joins: a scenario to copy and change.

sudo .venv/bin/python mininet_scripts/video.py [TOPOLOGY] [--controller 127.0.0.1:6653]
"""

import argparse
import sys

from obsta_ryu.cli import options
from obsta_ryu.cli.emulation_options import add_emulation, read_setup
from obsta_ryu.emulation import video
from obsta_ryu.emulation.demo import choose_viewers
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.scenario import GROUP, announce, running
from obsta_ryu.errors import ObstaError
from obsta_ryu.web.text import print_trees


def scenario(setup, origin):
    nodes = [viewer.node for viewer in choose_viewers(setup.graph, origin, 4, seed=0)]
    with running(setup, [origin, *nodes]) as controller:
        source, latecomer, *viewers = controller.network.hosts_as_given()
        clip, copy = controller.network.folder / "clip.ts", controller.network.folder / "copy.ts"
        video.make_clip(clip, seconds=3)
        with copy.open("wb") as recording:
            viewers[0].join(GROUP, sink=recording.write)
            for host in viewers[1:]:
                host.join(GROUP)
            announce(controller, source, GROUP)
            controller.wait_tree(source, GROUP, viewers)
            ffmpeg = video.stream(source, clip, GROUP)
            latecomer.join(GROUP)
            ffmpeg.communicate()
            controller.wait_tree(source, GROUP, [*viewers, latecomer])
            print_trees(controller.api, GROUP)
            original = video.decode_source(clip)
            controller.network.traffic.clear()
        verdict = video.judge(original, video.decode(copy))
        print(f"{viewers[0]} decoded {verdict.intact} of {len(original)} frames intact")
        return 0 if verdict.whole else 1


parser = argparse.ArgumentParser(description=__doc__)
options.add_topology(parser, default="TataNld")
options.add_source(parser)
add_emulation(parser)
arguments = parser.parse_args()
try:
    setup = read_setup(arguments, "ffmpeg")
    sys.exit(isolated(lambda: scenario(setup, options.read_source(arguments, setup.graph))))
except ObstaError as error:
    print(error, file=sys.stderr)
    sys.exit(error.exit_status)
