"""Collections of values that live with an engine."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Held(Generic[T]):
    """An ordered collection of values that live with the engine, not with the caller."""

    refs: Sequence[Any]

    def __len__(self) -> int:
        return len(self.refs)

    def pick(self, positions: Iterable[int]) -> Held[T]:
        return Held([self.refs[position] for position in positions])


@dataclass(frozen=True)
class Joined(Held[T]):
    """Items that each task makes for itself, by a cheap ``function`` of one item of each of the ``parts``.

    It has no ``refs`` of its own, so it takes no memory and releasing it frees nothing.
    """

    function: Callable[..., T]
    parts: tuple[Held[Any], ...]

    def __len__(self) -> int:
        return len(self.parts[0])

    def pick(self, positions: Iterable[int]) -> Held[T]:
        chosen = list(positions)
        return replace(self, parts=tuple(part.pick(chosen) for part in self.parts))


def joined(function: Callable[..., T], *parts: Held[Any]) -> Held[T]:
    return Joined((), function, parts)


def flattened(function: Callable[..., Any], inputs: Sequence[Held[Any]]) -> tuple[Callable[..., Any], list[Any]]:
    """The same call on what is really stored: a function, and for each item the distinct references to give it."""
    while any(isinstance(held, Joined) for held in inputs):
        makers = [(held.function, len(held.parts)) if isinstance(held, Joined) else None for held in inputs]
        inputs = [part for held in inputs for part in (held.parts if isinstance(held, Joined) else [held])]
        function = _Joining(function, makers)
    distinct = {id(held): held for held in inputs}
    if len(distinct) < len(inputs):
        function = partial(_repeating, function, [list(distinct).index(id(held)) for held in inputs])
    return function, list(zip(*(held.refs for held in distinct.values()), strict=True))


def _repeating(function: Callable[..., Any], places: list[int], *items: Any) -> Any:
    return function(*map(items.__getitem__, places))


@dataclass(frozen=True)
class _Joining:
    function: Callable[..., Any]
    makers: list[tuple[Callable[..., Any], int] | None]

    def __call__(self, *items: Any) -> Any:
        rest = iter(items)
        return self.function(*[own[0](*itertools.islice(rest, own[1])) if own else next(rest) for own in self.makers])
