"""The arrays that the kernels work on, and a binary heap. Arrays without a comment are indexed by node."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numba
import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

OUTSIDE = -1  # as a parent: the node is not in the tree
ROOT = -2
EMPTY: Any = np.int64(0)  # a heap's size; for a literal 0, Numba would compile `push` a second time

# Numba would notice a change to a kernel's own file, but not to the kernels and constants that it uses.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))
_entry_points: dict[Callable[..., Any], Callable[..., Any]] = {}


def kernel(function: Function) -> Function:
    """Compile a function with Numba. It cannot allocate: Numba counts no references, which halves the time."""
    function.__qualname__ += f"_{_SOURCES:08x}"  # which names its file in the cache
    options: dict[str, Any] = {"_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[no-any-return]
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(**options)(function)  # type: ignore[no-any-return]


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a kernel without checking its arguments' types, which takes longer than running it. They must never vary."""
    if function not in _entry_points:
        result = function(*arguments)
        signatures = getattr(function, "signatures", None)  # none with NUMBA_DISABLE_JIT
        _entry_points[function] = function.get_overload(signatures[0]) if signatures else function  # type: ignore[attr-defined]
        return result
    return _entry_points[function](*arguments)  # type: ignore[no-any-return]


class Graph(NamedTuple):
    first: Array  # a node's links are those from first[node] up to first[node + 1]
    head: Array  # by link
    weight: Array  # by link
    branch_cost: Array


class Tree(NamedTuple):
    parent: Array
    weight: Array  # of the link to the parent
    nodes: Array  # a list of those in the tree, the source first
    size: Array  # its one element is the length of that list


class SlotState(NamedTuple):
    """One group in one slot."""

    shortest: Tree
    distance: Array  # from the source
    old: Tree
    stayed: Array  # whether a node was a destination in the last slot
    alpha: float
    beta: float
    per_branch: float  # the budget for each destination's branch node
    deposit: float


class Scratch(NamedTuple):
    """The working arrays of a search. Between uses, `best` holds infinity."""

    best: Array
    link: Array
    before: Array
    touched: Array  # a list
    stack: Array  # a list
    keys: Array  # of the heap
    items: Array  # of the heap


class Balls(NamedTuple):
    """The start of each node's Dijkstra search, kept from slot to slot and shared by all groups."""

    start: Array
    length: Array
    # By entry
    owner: Array
    node: Array
    distance: Array
    before: Array  # the predecessor's entry
    weight: Array  # of the link to it
    used: Array  # its one element is the number of entries


@kernel
def push(keys: Array, items: Array, size: int, key: float, item: int) -> int:
    """Add an item to a heap, and return the new size. Of equal keys, the lower item comes first."""
    place = size
    while place:
        above = (place - 1) >> 1
        if keys[above] < key or (keys[above] == key and items[above] <= item):
            break
        keys[place], items[place] = keys[above], items[above]
        place = above
    keys[place], items[place] = key, item
    return size + 1


@kernel
def pop(keys: Array, items: Array, size: int) -> int:
    """Remove a heap's first item, and return the new size."""
    size -= 1
    key, item, place = keys[size], items[size], 0
    while 2 * place + 1 < size:
        below = 2 * place + 1
        if below + 1 < size and (
            keys[below + 1] < keys[below] or (keys[below + 1] == keys[below] and items[below + 1] < items[below])
        ):
            below += 1
        if key < keys[below] or (key == keys[below] and item <= items[below]):
            break
        keys[place], items[place] = keys[below], items[below]
        place = below
    keys[place], items[place] = key, item
    return size
