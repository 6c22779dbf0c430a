"""Linux namespaces, which keep an emulation apart from the machine and clean up after it.

A network namespace is a property of a thread. A socket or a child process made while the thread is inside one
stays there, so one process can act on many hosts.
"""

import contextlib
import ctypes
import os
import pickle
import select
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn, TypeVar

from obsta_ryu.errors import ObstaError

Result = TypeVar("Result")

SCRATCH = "/run/obsta"  # empty on the machine; a private tmpfs inside `isolated`

_NEWNS, _NEWPID, _NEWNET = 0x00020000, 0x20000000, 0x40000000
_MS_REC, _MS_SLAVE = 1 << 14, 1 << 19
_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: object) -> None:
    if getattr(_libc, name)(*arguments) != 0:
        raise ObstaError(
            f"cannot set up namespaces ({name}: {os.strerror(ctypes.get_errno())}): "
            "run as root, and give a container --privileged"
        )


@contextlib.contextmanager
def _returning(kind: str) -> Iterator[None]:
    with open(f"/proc/thread-self/ns/{kind}", "rb") as home:
        try:
            yield
        finally:
            _libc.setns(home.fileno(), 0)


class NetworkNamespace:
    def __init__(self, pid: int | None = None) -> None:
        """Open a process's namespace, or a new one. It lasts until it is closed and nothing runs in it."""
        with _returning("net"):
            if pid is None:
                _call("unshare", _NEWNET)
            self._descriptor = os.open(f"/proc/{pid or 'thread-self'}/ns/net", os.O_RDONLY)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with _returning("net"):
            _call("setns", self._descriptor, _NEWNET)
            yield

    def sysctl(self, name: str, value: int) -> None:
        with self.entered():
            Path("/proc/sys", *name.split(".")).write_text(str(value))

    def silence_ipv6(self) -> None:
        """Keep future interfaces from sending neighbour discovery, which would show in the counters."""
        with contextlib.suppress(FileNotFoundError):
            self.sysctl("net.ipv6.conf.default.disable_ipv6", 1)

    def close(self) -> None:
        os.close(self._descriptor)


def isolated(function: Callable[[], Result], *, interactive: bool = False) -> Result:
    """Call a function in a forked process with its own PID and mount namespaces, and return its result.

    Whatever it starts, and its temporary files, end with it or with the caller, even after `kill -9`.
    Ctrl-C ends it, unless it is `interactive`, in which case the function decides.
    """
    _flush()
    reader, writer = os.pipe()
    with _returning("pid"):
        _call("unshare", _NEWPID)
        init = os.fork()
        if init == 0:
            os.close(reader)
            _be_init(function, writer, interactive)
    os.close(writer)
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if interactive else None
    try:
        with open(reader, "rb") as pipe:
            answer = pipe.read()
    finally:
        os.kill(init, signal.SIGKILL)  # the kernel then ends the rest of the namespace
        os.waitpid(init, 0)
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
    if not answer:
        raise ObstaError("the emulation was killed")
    result: Result
    result, error = pickle.loads(answer)
    if error is not None:
        raise error
    return result


def _be_init(function: Callable[[], object], writer: int, interactive: bool) -> NoReturn:
    """Run as process 1, which only reaps orphans. A child calls the function, so that signals behave as usual."""
    try:
        _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        orphaned = select.poll()
        orphaned.register(writer, select.POLLERR)
        if orphaned.poll(0):
            os._exit(1)
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # process 1 ignores what it has no handler for
        _mount_privately()
        if worker := os.fork():
            os.close(writer)
            while os.wait()[0] != worker:
                pass
            os._exit(0)
        if interactive:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        else:
            signal.signal(signal.SIGINT, lambda *_: None)  # the caller gets it too, and ends us
        answer = pickle.dumps((function(), None))
    except (ObstaError, KeyboardInterrupt, BrokenPipeError, SystemExit) as error:
        answer = pickle.dumps((None, error))
    except BaseException:
        answer = pickle.dumps((None, RuntimeError(f"in the emulation:\n{traceback.format_exc()}")))
    try:
        _flush()
        with open(writer, "wb") as pipe:
            pipe.write(answer)
    finally:
        os._exit(0)


def _mount_privately() -> None:
    _call("unshare", _NEWNS)
    _call("mount", None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_SLAVE), None)
    _call("mount", b"proc", b"/proc", b"proc", ctypes.c_ulong(0), None)
    os.makedirs(SCRATCH, exist_ok=True)
    _call("mount", b"tmpfs", SCRATCH.encode(), b"tmpfs", ctypes.c_ulong(0), b"mode=700")
    tempfile.tempdir = SCRATCH


def _flush() -> None:
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(BrokenPipeError):
            stream.flush()
