"""Search for faults by random walks on the model switches: `python -m tests.search.model --seeds 0-1999`."""

import argparse
import contextlib
import multiprocessing
import os
import sys
import traceback
from collections import Counter
from functools import partial

from tests.search.breakages import BREAKAGES, break_controller
from tests.search.orders import shuffled_features
from tests.search.script import STEPS, write_script
from tests.search.seeds import seeds_in
from tests.search.tables import Finding
from tests.search.walk import Walk


def find(script, shuffle):
    """Returns what a walk finds, or None."""
    try:
        with shuffled_features(script.seed) if shuffle else contextlib.nullcontext():
            Walk(script).run()
    except Finding as finding:
        return finding
    except Exception as error:
        return Finding(type(error).__name__, "".join(traceback.format_exception(error, limit=-4)))
    return None


def shrink(script, finding, shuffle):
    """Leave out ever smaller runs of steps, and then settings and streams, while the same kind of fault is found."""

    def attempt(smaller):
        nonlocal script, finding
        if still := (found := find(smaller, shuffle)) is not None and found.kind == finding.kind:
            script, finding = smaller, found
        return still

    for size in (16, 8, 4, 2, 1, 1):
        start = 0
        while start < len(script.steps):
            if not attempt(script._replace(steps=script.steps[:start] + script.steps[start + size :])):
                start += size
    for name in [name for name in script.settings if name != "port_vlans"]:  # which some sources need
        attempt(script._replace(settings={key: value for key, value in script.settings.items() if key != name}))
    for group in list(script.sources):
        if len(script.sources) > 1 and not any(group in step.arguments for step in script.steps):
            sources = {each: port for each, port in script.sources.items() if each != group}
            attempt(script._replace(sources=sources, members=[each for each in script.members if each[1] != group]))
    return script, finding


def search(seed, steps, shrinking, shuffle):
    """Returns the kind of one seed's finding and a report of it, or None."""
    script = write_script(seed, steps)
    if (finding := find(script, shuffle)) is None:
        return None
    if not shrinking:
        return finding.kind, f"seed {seed}: {finding}"
    return finding.kind, "{}\n{}\n".format(*shrink(script, finding, shuffle))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seeds_in, default="0-1999", help="such as 0-99,512")
    parser.add_argument("--steps", type=int, default=STEPS, help="in each walk")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--no-shrink", action="store_true", help="print one line for each finding")
    parser.add_argument("--first", action="store_true", help="stop at the first finding")
    parser.add_argument("--break", dest="breakage", choices=BREAKAGES, help="break the controller on purpose")
    parser.add_argument("--shuffle", action="store_true", help="put the features in any order that they allow")
    arguments = parser.parse_args()
    walks, kinds = 0, Counter()
    with multiprocessing.Pool(arguments.jobs, break_controller, [arguments.breakage]) as pool:
        each = partial(search, steps=arguments.steps, shrinking=not arguments.no_shrink, shuffle=arguments.shuffle)
        for found in pool.imap_unordered(each, arguments.seeds):
            walks += 1
            if found:
                kind, report = found
                kinds[kind] += 1
                print(report, flush=True)
                if arguments.first:
                    break
    print(f"{walks} walks, {kinds.total()} findings", *[f"{kind}: {n}" for kind, n in kinds.items()], sep="; ")
    return int(bool(kinds))


if __name__ == "__main__":
    if os.environ.get("PYTHONHASHSEED") != "0":  # the order of sets is part of a walk
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    sys.exit(main())
