"""Writing results without losing what was there."""

import os
import pwd
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from obsta_ryu.errors import InputError


def _invoker() -> tuple[int, int] | None:
    """The ids of the user and the group that have called sudo."""
    if os.geteuid() == 0 and "SUDO_UID" in os.environ:
        return int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1))
    return None


def user_home() -> Path:
    """The home folder. Under sudo, it is that of the user who has called sudo."""
    with suppress(KeyError):
        if (ids := _invoker()) and (home := Path(pwd.getpwuid(ids[0]).pw_dir)).is_dir():
            return home
    return Path.home()


@contextmanager
def as_user(path: Path) -> Iterator[None]:
    """Under sudo, act as the user who has called it, if the path lies in a folder of theirs.

    What is written there is then theirs, and a link of theirs leads nowhere that only root may write.
    """
    ids = _invoker()
    if not ids or not any(os.path.lexists(each) and each.lstat().st_uid == ids[0] for each in path.parents):
        yield
        return
    group, groups = os.getegid(), os.getgroups()
    try:
        os.setgroups([])
        os.setegid(group if ids[1] < 0 else ids[1])
        os.seteuid(ids[0])
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(groups)


def native_path(path: str | Path) -> Path:
    """A path that the system takes. A name that the locale cannot encode, as from a config file, is taken as UTF-8."""
    try:
        os.fsencode(path)
    except UnicodeError:
        return Path(os.fsdecode(str(path).encode(errors="surrogateescape")))
    return Path(path)


@contextmanager
def replacing(target: str | Path, make_folder: bool = False) -> Iterator[Path]:
    """Yields a path to write to, which replaces the target only if the block succeeds."""
    path = Path(target)
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):  # a pipe or a device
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
    """Yield an empty folder. Afterwards it is given to the user who has called sudo, or removed if new and unused."""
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
        if ids := _invoker():
            for each in [*path.iterdir(), *([] if existed else [path])]:
                os.lchown(each, *ids)
        if not existed and not any(path.iterdir()):
            path.rmdir()
