"""Topologies by name: the user's folders, the cache, topohub, and the Topology Zoo itself."""

import difflib
import hashlib
import http.client
import importlib.resources
import logging
import os
import re
import urllib.error
import urllib.request
from pathlib import Path

from obsta_ryu.datasets.formats import read_graph
from obsta_ryu.datasets.text import decode, read_limited
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine.files import as_user, replacing, user_home

ZOO = "https://raw.githubusercontent.com/mroughan/InternetTopologyZoo/a725bbc4763bf1d0eaea64089ba00c2fe9427fe3"
SHA256 = {
    "TataNld": "aaa0f6c283ece2d2365afbcecd90fbd112d3e064b9fb420e94c07a0f80253ae2",
    "UsSignal": "34cb79386575bbffe4ca98fba61eb404c74ebacad05bc585b5f54706b01d1545",
}
SUFFIXES = (".graphml", ".gml", ".json", ".csv", ".xml", ".gr", ".stp", ".edges", ".txt", ".brite", ".graph")

log = logging.getLogger("obsta")


def is_name(text: str) -> bool:
    return bool(re.fullmatch(r"[\w-]+", text, re.ASCII))


def cache_folder(home: Path | None = None) -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or (home or user_home()) / ".cache") / "obsta-ryu" / "topologies"


def _topohub() -> Path:
    return Path(str(importlib.resources.files("topohub"))) / "data"


def available() -> dict[str, Path]:
    """Every name that needs no download, and its file. The first place that has a name wins."""
    folders = [Path(folder) for folder in os.environ.get("OBSTA_TOPOLOGY_PATH", "").split(os.pathsep) if folder]
    found: dict[str, tuple[str, Path]] = {}
    caches = dict.fromkeys([cache_folder(), cache_folder(Path.home())])  # under sudo, root's own is the second
    for folder in (*folders, *caches, _topohub() / "topozoo", _topohub() / "sndlib"):
        for suffix in (plain + packed for plain in SUFFIXES for packed in ("", ".gz")):
            for path in sorted(folder.glob(f"*{suffix}")):
                name = path.name.removesuffix(suffix)
                found.setdefault(name.casefold(), (name, path))
    return dict(found.values())


def is_topohub(path: Path) -> bool:
    return path.is_relative_to(_topohub())


def locate(name: str) -> Path:
    known = available()
    for each, path in known.items():
        if each.casefold() == name.casefold():
            if is_topohub(path) and path.parent.name == "topozoo":
                advice = f"`obsta topology fetch {each}` gets the original"
                log.info("%s is topohub's copy, which omits nodes without coordinates; %s", each, advice)
            return path
    try:
        return fetch(name)
    except ObstaError as error:
        near = difflib.get_close_matches(name, known.keys() | SHA256.keys() - {name}, 1, 0.75)
        raise InputError(f"{error}" + (f" (or did you mean {near[0]}?)" if near else "")) from None


def fetch_papers() -> list[Path]:
    """Download the originals of the paper's two networks, unless the cache has them."""
    return [path if (path := cache_folder() / f"{name}.graphml").is_file() else fetch(name) for name in SHA256]


def fetch(name: str) -> Path:
    """Download the Zoo's original into the cache. `OBSTA_ZOO_URL` names a mirror."""
    if not is_name(name):
        raise InputError(f"{name!r} is not the name of a network in the Topology Zoo")
    name = next((known for known in SHA256 if known.casefold() == name.casefold()), name)
    url, path = (f"{os.environ.get('OBSTA_ZOO_URL', ZOO)}/graphml/{name}.graphml", cache_folder() / f"{name}.graphml")
    try:
        with urllib.request.urlopen(url, timeout=20) as response:
            data = read_limited(url, response)
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError) and error.code == 404:
            raise InputError(f"{name} is neither a file nor a known network") from None
        reason = getattr(error, "reason", error)
        raise ObstaError(f"cannot download {name} ({reason}): get {url} and save it as {path}") from None
    if SHA256.get(name) not in (None, hashlib.sha256(data).hexdigest()):
        raise ObstaError(f"{url} does not have the expected SHA-256, and was not saved")
    read_graph(decode(url, data))
    try:
        return _store(path, data)
    except InputError:  # under sudo, the user's own cache may be closed to them
        return _store(cache_folder(Path.home()) / path.name, data)


def _store(path: Path, data: bytes) -> Path:
    with as_user(path), replacing(path, make_folder=True) as temporary:
        temporary.write_bytes(data)
    return path
