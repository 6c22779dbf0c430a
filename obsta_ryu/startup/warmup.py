"""Get the algorithm ready without making a join wait for the compiler. Its plain code chooses the same trees."""

import functools
import logging
import subprocess
import threading
import time

from obsta_ryu.machine.processes import module_command
from obsta_ryu.openflow.framework import NativeThread
from obsta_ryu.routing.algorithms import is_compiled, prepare
from obsta_ryu.routing.engine import ENGINE

log = logging.getLogger("obsta")


def warm_up(algorithm: str) -> None:
    """Start preparing an algorithm, and return at once. Until its kernels are loaded, plain code runs."""
    if is_compiled(algorithm):
        _start_loading()
    else:
        prepare(algorithm)


@functools.cache
def _start_loading() -> None:
    ENGINE.defer()
    threading.Thread(target=_load_kernels, daemon=True).start()


def _load_kernels() -> None:
    """Have another process compile into Numba's cache, and then load from that in a native thread."""
    command = module_command("obsta_ryu.routing.compiled", "--background")
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as compiler:
        while compiler.poll() is None:
            time.sleep(0.1)
    if compiler.returncode == 0:  # or the loader would compile, here and at full priority
        loader = NativeThread(target=ENGINE.load, daemon=True)
        loader.start()
        while loader.is_alive():
            time.sleep(0.1)
    if ENGINE.compiled:
        log.info("routing now runs on compiled kernels")
    else:
        log.warning("the compiled kernels did not load: routing goes on with the same trees, but slower")
