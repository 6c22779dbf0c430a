"""Which of two copies of the overrides is the newer. etcd's revisions cannot say: a restore resets them."""

import json
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from obsta_ryu.store.rows import Rows

REMEMBERED = 32  # how many authors, and how many keys, a history keeps


class History(NamedTuple):
    """A version vector. Its times are microseconds since 1970, and never run backwards whatever the clocks do."""

    origin: str  # the same for all copies of one network's overrides
    authors: Mapping[str, int] = {}  # when each controller process last changed them
    keys: Mapping[str, int] = {}  # when each override was last set or withdrawn

    @classmethod
    def parse(cls, text: str) -> "History | None":
        """The history in a JSON text, or None if that is malformed. Fields that a later release adds are ignored."""
        try:
            said = json.loads(text)
            authors, keys = ({name: int(at) for name, at in said[part].items()} for part in ("authors", "keys"))
            return cls(str(said["origin"]), authors, keys)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            return None

    def includes(self, other: "History") -> bool:
        """Whether every change of the other has been made here too. Those too old to be remembered count as made."""
        forgotten = min(self.authors.values()) if len(self.authors) >= REMEMBERED else 0
        return all(self.authors.get(author, forgotten) >= at for author, at in other.authors.items())

    def extended(self, author: str, keys: Iterable[str] = ()) -> "History":
        """This history, followed by a change of those keys."""
        now = max(time.time_ns() // 1000, 1 + max(self.authors.values(), default=0))
        return self.joined(History(self.origin, {author: now}, dict.fromkeys(keys, now)))

    def joined(self, other: "History") -> "History":
        return History(self.origin, _latest(self.authors, other.authors), _latest(self.keys, other.keys))


class Copy(NamedTuple):
    """One copy of the overrides: a controller's, a file's or etcd's."""

    rows: Rows
    history: History | None = None  # None from a lone controller, and from a release that kept none


def merge(ours: Rows, our_history: History, theirs: Rows, their_history: History) -> Rows:
    """Merge two copies that have both changed. The later change of a key wins, and in doubt an override stays."""
    rows = ours | theirs
    for key in list(rows):
        if lead := our_history.keys.get(key, 0) - their_history.keys.get(key, 0):
            later = ours if lead > 0 else theirs
            if key in later:
                rows[key] = later[key]
            else:
                del rows[key]
    return rows


def _latest(one: Mapping[str, int], other: Mapping[str, int]) -> dict[str, int]:
    """The later time of each name, for the `REMEMBERED` most recent names."""
    by_time = sorted([*one.items(), *other.items()], key=lambda item: item[::-1])
    return dict(sorted(dict(by_time).items(), key=lambda item: item[::-1])[-REMEMBERED:])
