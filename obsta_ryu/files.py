"""Write a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
