"""What an engine remembers from one call to the next: results by the value of their keys, within a budget."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from hdfe_dask.reduce.held import Held

T = TypeVar("T")

_WORKING_SETS = 3


@dataclass(frozen=True)
class Cost:
    """What an entry takes: collections that the engine holds, bytes of this process, and bytes of its scratch files."""

    held: Sequence[Held[Any]] = ()
    memory: int = 0
    disk: int = 0


@dataclass(frozen=True)
class _Entry:
    value: Any
    refs: list[Any]
    memory: int
    stored: int


class Memo:
    """The least recently used entry goes first. What it holds is freed once no entry and no open `scope` claims it.

    A value that takes room says so in its ``cost``. Any entry can be made again from its key, so none relies on
    another's staying.

    Args:
        free: frees references. ``measure`` gives their bytes.
        memory: the bytes of this process that entries may take.
        room: the bytes that they may hold, or a few times what the largest call has used if that is more, up to
            ``most``.
    """

    def __init__(
        self,
        free: Callable[[list[Any]], None],
        measure: Callable[[list[Any]], int],
        memory: int,
        room: int,
        most: float,
    ) -> None:
        self._free, self._measure, self._memory, self._room, self._most = free, measure, memory, room, most
        self.name = uuid.uuid4().hex
        self._entries: dict[Hashable, _Entry] = {}
        self._claims: Counter[Any] = Counter()
        self._scopes: list[dict[Hashable, _Entry]] = []

    @property
    def memory(self) -> int:
        return sum(entry.memory for entry in self._entries.values())

    def is_claimed(self, ref: Any) -> bool:
        return ref in self._claims

    def find(self, key: Hashable) -> Any:
        """None if it is not known. Otherwise it is safe to use until the present scope ends."""
        entry = self._entries.pop(key, None)
        if entry is None:
            entry = next((scope[key] for scope in self._scopes if key in scope), None)
            if entry is None:
                return None
            self._claims.update(entry.refs)
        self._entries[key] = entry
        self._borrow(key, entry)
        return entry.value

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        found: T | None = self.find(key)
        return self.put(key, make()) if found is None else found

    def put(self, key: Hashable, value: T) -> T:
        cost: Cost = getattr(value, "cost", Cost())
        refs = [ref for held in cost.held for ref in held.refs]
        new = [ref for ref in refs if ref not in self._claims]
        entry = _Entry(value, refs, cost.memory, cost.disk + (self._measure(new) if new else 0))
        self._claims.update(refs)
        self.forget(key)
        self._entries[key] = entry
        self._borrow(key, entry)
        return value

    def forget(self, key: Hashable) -> None:
        for holder in (self._entries, *self._scopes):
            if (entry := holder.pop(key, None)) is not None:
                self._unclaim(entry)

    def clear(self) -> None:
        """For an engine that has freed everything itself."""
        self._entries.clear()
        self._claims.clear()

    def keys(self, *start: Hashable) -> list[Any]:
        """The keys that are tuples with this start, from the one used last."""
        return [key for key in reversed(self._entries) if isinstance(key, tuple) and key[: len(start)] == start]

    def keep(self, *collections: Held[Any]) -> None:
        """Claim for good what could not be made again."""
        self._claims.update(ref for held in collections for ref in held.refs)

    def shed(self, memory: float) -> None:
        """Forget entries until they take no more than this of the process's memory, or than a small share of it.

        Large ones go first, since a small one may stand for much that the engine holds.
        """
        limit = min(max(memory, self._memory / 4), self._memory)
        self._evict(lambda entry: entry.memory, limit, least=limit / 4)
        self._evict(lambda entry: entry.memory, limit)

    @contextmanager
    def scope(self) -> Iterator[None]:
        self._scopes.append({})
        try:
            yield
        finally:
            used = sum(entry.stored for scope in self._scopes for entry in scope.values())
            self._room = max(self._room, _WORKING_SETS * used)
            self.shed(self._memory)
            self._evict(lambda entry: entry.stored, max(min(self._room, self._most), used))
            for entry in self._scopes.pop().values():
                self._unclaim(entry)

    def _borrow(self, key: Hashable, entry: _Entry) -> None:
        if entry.refs and self._scopes and not any(key in scope for scope in self._scopes):
            self._scopes[-1][key] = entry
            self._claims.update(entry.refs)

    def _evict(self, size: Callable[[_Entry], int], limit: float, least: float = 0) -> None:
        excess = sum(map(size, self._entries.values())) - max(limit, 0)
        for key, entry in list(self._entries.items()) if excess > 0 else ():
            if excess > 0 and size(entry) > least:
                excess -= size(entry)
                self._unclaim(self._entries.pop(key))

    def _unclaim(self, entry: _Entry) -> None:
        self._claims.subtract(entry.refs)
        free = [ref for ref in dict.fromkeys(entry.refs) if self._claims[ref] <= 0]
        for ref in free:
            del self._claims[ref]
        if free:
            self._free(free)
