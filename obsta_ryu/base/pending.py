"""Callbacks that count only while nothing newer has replaced them."""

from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Pending(Generic[Key]):
    """The keys that are waiting for a callback, such as that of a barrier reply.

    A callback cannot be taken back from whoever is to call it. So one that is stale does nothing.
    """

    def __init__(self) -> None:
        self._latest: dict[Key, object] = {}

    def __contains__(self, key: Key) -> bool:
        return key in self._latest

    def __iter__(self) -> Iterator[Key]:
        return iter(self._latest)

    def __len__(self) -> int:
        return len(self._latest)

    def expect(self, key: Key, then: Callable[[], None] = lambda: None) -> Callable[[], None]:
        """Returns a callback that ends the key's wait and calls `then`. Any earlier one for the key is now stale."""
        token = self._latest[key] = object()

        def callback() -> None:
            if self._latest.get(key) is token:
                del self._latest[key]
                then()

        return callback

    def cancel(self, key: Key) -> None:
        """End the key's wait, if any, and make its callback stale."""
        self._latest.pop(key, None)
