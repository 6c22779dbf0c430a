"""Print a digest of the messages that each seeded walk sends: `python -m tests.search.digests --seeds 0-1999`.

A change that keeps behaviour prints the same lines as the commit before it.
"""

import argparse
import hashlib
import multiprocessing
import os
import sys
from unittest import mock

from obsta_ryu.base.families import Family

Family.__hash__ = lambda family: family.size  # as in `hash_no_addresses`, but before any module makes it a key

from obsta_ryu.control.controller import Controller  # noqa: E402
from obsta_ryu.forwarding.rules import Disconnect  # noqa: E402
from obsta_ryu.openflow.encode import encode  # noqa: E402
from tests.search.script import STEPS, write_script  # noqa: E402
from tests.search.seeds import seeds_in  # noqa: E402
from tests.search.walk import Walk  # noqa: E402


def digest(seed):
    """Returns a line with the number of messages, and a hash of their times, switches, causes and bytes, in order.

    The kinds of the log's records are hashed too, but not their words.
    """
    advance, hashed, count = Controller.advance, hashlib.sha256(), 0

    def advance_and_hash(controller, now):
        nonlocal count
        outbox = advance(controller, now)
        for dpid, batch in outbox.messages.items():
            count += len(batch)
            for sequence, message, cause in batch:
                hashed.update(f"{now} {dpid} {sequence} {cause} ".encode())
                hashed.update(b"disconnect" if isinstance(message, Disconnect) else encode(message, 0))
        hashed.update("".join(record.kind for record in outbox.records).encode())
        return outbox

    with mock.patch.object(Controller, "advance", advance_and_hash):
        Walk(write_script(seed, STEPS)).run()
    return f"seed {seed}: {count} messages, {hashed.hexdigest()[:16]}"


def hash_no_addresses():
    """Give one hash to all our objects that are hashed by address, so that their sets have a repeatable order."""
    for name, module in list(sys.modules.items()):
        if name.startswith("obsta_ryu."):
            for each in vars(module).values():
                if isinstance(each, type) and each.__module__ == name and each.__hash__ is object.__hash__:
                    each.__hash__ = lambda _: 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seeds_in, default="0-1999", help="such as 0-99,512")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    arguments = parser.parse_args()
    with multiprocessing.Pool(arguments.jobs, hash_no_addresses) as pool:
        for line in pool.imap(digest, arguments.seeds):
            print(line, flush=True)


if __name__ == "__main__":
    # The order of sets follows the hashes of text, and before Python 3.12 the address of None, which setarch fixes.
    if "OBSTA_FIXED_HASHES" not in os.environ:
        fixed = {"PYTHONHASHSEED": "0", "OBSTA_FIXED_HASHES": "1"}
        os.execvpe("setarch", ["setarch", "-R", sys.executable, *sys.orig_argv[1:]], os.environ | fixed)
    main()
