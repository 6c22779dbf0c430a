"""Writing results without losing what was there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from obsta_ryu.errors import InputError


@contextmanager
def replacing(target: str | Path, make_folder: bool = False) -> Iterator[Path]:
    """Yields a path to write to, which replaces the target only if the block succeeds."""
    path = Path(target)
    if path.exists() and not (path.is_file() or path.is_dir()):  # a pipe or a device
        yield path
        return
    path = path.resolve()
    temporary = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def output_folder(chosen: str | None, default: str) -> Iterator[Path]:
    """A folder that holds nothing yet. Under sudo it goes to the user afterwards, and if left empty it goes."""
    names = [chosen] if chosen else (default if n == 1 else f"{default}-{n}" for n in count(1))
    path = next(path for path in map(Path, names) if chosen or not path.exists())
    existed = path.exists()
    try:
        path.mkdir(parents=True, exist_ok=True)
        if any(path.iterdir()):
            raise InputError(f"{path} is not empty, and its files could be overwritten: choose another folder")
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    try:
        yield path
    finally:
        if os.geteuid() == 0 and "SUDO_UID" in os.environ:
            for each in [*path.iterdir(), *([] if existed else [path])]:
                os.lchown(each, int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1)))
        if not existed and not any(path.iterdir()):
            path.rmdir()
