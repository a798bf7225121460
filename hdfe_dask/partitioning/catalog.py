"""What is known of a source's columns. The source is scanned only when that is not enough."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import pyarrow as pa

from hdfe_dask.columns.marks import marked, marks
from hdfe_dask.derived.definitions import Definer
from hdfe_dask.derived.view import SUBSET, View
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import Needs, Part, Scan

T = TypeVar("T")


@dataclass(frozen=True)
class _Facts:
    """One column's share of a `Scan`. ``notes`` are those that name it, or no column."""

    field: pa.Field
    is_categorical: bool
    order: Sequence[object] | None
    is_padded: bool
    meaning: str | None
    notes: tuple[str, ...]
    rows: int
    excluded: int
    settled: dict[str, Any]


class Catalog:
    """The columns of a view that one call ``needs``.

    Attributes:
        place: names the view's rows, in the keys of all that is remembered of them.
        has_scanned: whether some column was new.
    """

    def __init__(self, engine: Engine, view: View, needs: Needs) -> None:
        self.engine, self.view, self.needs = engine, view, needs
        self.place = view.signature(SUBSET) if view.filters and view.scope.subset is not None else None
        self.has_scanned = False
        self._scans: dict[frozenset[str], Scan] = {}
        self._parts: dict[tuple[frozenset[str], int], Held[Part]] = {}
        self._keeps = True

    def describe(self) -> Scan:
        """Keys that must be brought to one form as they are read are marked so, with a note."""
        keys = {name: self._key("column", name) for name in self.needs.columns}
        known = [self.engine.memo.find(key) for key in keys.values()]
        if None in known:
            self.has_scanned, scan = True, self._scan(frozenset(keys))[1]
            for name, key in keys.items():
                self.engine.memo.put(key, _facts(scan, name))
        else:
            scan = _composed(known, partial(self.parts, keys))
        fields, notes = [], list(scan.notes)
        for field in scan.schema:
            if (twin := self.engine.memo.find(self._twins(field.name))) is not None:
                field = marked(field, composed="")
                notes.append(
                    f"Column {field.name!r} writes accents in two Unicode forms, as in {twin!r}. Values that differ "
                    "only in that were taken as one."
                )
            elif "mixed" in marks(field) and field.name in self.needs.labels:
                field = marked(field, narrowed="")
                notes.append(
                    f"Column {field.name!r} is {marks(field)['mixed']}. Fractions that agree in the narrower type were "
                    "taken as one level."
                )
            fields.append(field)
        return replace(scan, schema=pa.schema(fields), notes=tuple(notes))

    @cached_property
    def definer(self) -> Definer:
        """Says what the needed columns are computed from."""
        return self.view.definer(partial(self.view.readable, self.engine), self.needs.columns)

    def add_twin(self, name: str, word: str) -> None:
        """A column has been found to write ``word`` in two Unicode forms."""
        self.engine.memo.put(self._twins(name), word)

    def about(self, name: str, question: str, answer: Callable[[], T]) -> T:
        """A fact of one column, which is worked out once."""
        return self.engine.memo.get(self._key(question, name), lambda: (answer(),))[0]

    def parts(self, columns: Iterable[str], limit: int) -> Held[Part]:
        """Parts that hold at least these columns."""
        names, scan = self._scan(frozenset(columns))
        parts = self._parts.get((names, limit)) or scan.parts(limit)
        if self._keeps:
            self._parts[names, limit] = parts
        return parts

    def finish(self, release: bool) -> None:
        """The rows have been read. What is opened from now on may not outlive its scope, so it is not kept."""
        self._keeps = False
        if release:
            self.engine.release(*self._parts.values())
            self._scans, self._parts = {}, {}

    def _scan(self, columns: frozenset[str]) -> tuple[frozenset[str], Scan]:
        for names, scan in self._scans.items():
            if names >= columns:
                return names, scan
        scan = self.view.scan(
            self.engine, replace(self.needs, columns=tuple(n for n in self.needs.columns if n in columns))
        )
        if self._keeps:
            self._scans[columns] = scan
        return columns, scan

    def _key(self, question: str, name: str) -> Hashable:
        """A source without types reads a column by its use."""
        return (
            question,
            self.place,
            self.view.signature(name),
            name,
            name in self.needs.numbers,
            name in self.needs.labels,
        )

    def _twins(self, name: str) -> Hashable:
        return "twins", self.place, self.view.signature(name)


def _facts(scan: Scan, name: str) -> _Facts:
    def concerns(note: str) -> bool:
        return repr(name) in note or not any(repr(other) in note for other in scan.schema.names)

    return _Facts(
        scan.schema.field(name),
        name in scan.categorical,
        scan.orders.get(name),
        name in scan.padded,
        scan.meanings.get(name),
        tuple(filter(concerns, scan.notes)),
        scan.rows,
        scan.excluded,
        scan.settled,
    )


def _composed(known: list[_Facts], parts: Callable[[int], Held[Any]]) -> Scan:
    named = {facts.field.name: facts for facts in known}
    return Scan(
        pa.schema(facts.field for facts in known),
        known[0].rows,
        parts,
        frozenset(name for name, facts in named.items() if facts.is_categorical),
        tuple(dict.fromkeys(note for facts in known for note in facts.notes)),
        {name: facts.order for name, facts in named.items() if facts.order is not None},
        frozenset(name for name, facts in named.items() if facts.is_padded),
        excluded=known[0].excluded,
        meanings={name: facts.meaning for name, facts in named.items() if facts.meaning is not None},
        settled={key: value for facts in known for key, value in facts.settled.items()},
    )
