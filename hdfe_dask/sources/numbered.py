"""Rows with their positions in the source, for random choices that must not depend on how it is divided."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import Needs, Part, Scan, Source


def numbered_parts(engine: Engine, scan: Scan, rows: int) -> tuple[Held[Part], list[range]]:
    """Parts of about so many rows, and the positions of each one's rows."""
    if not scan.is_held and (files := scan.rereadable(rows)):
        return engine.hold([part for part, _ in files]), _spans(size for _, size in files)
    parts = scan.parts(max(rows, scan.rows // engine.capacity.threads + 1))
    return parts, spans_of(engine, parts)


def spans_of(engine: Engine, parts: Held[Part]) -> list[range]:
    """The positions of each part's rows. The parts that `Scan.parts` gives know their ``size``."""
    return _spans(engine.collect("count", attrgetter("size"), parts))


def _spans(sizes: Iterable[int]) -> list[range]:
    return list(itertools.starmap(range, itertools.pairwise(itertools.accumulate(sizes, initial=0))))


@dataclass(frozen=True)
class WithColumn(Source):
    """A source with one more column of whole numbers, which is a function of the rows' positions."""

    source: Source
    name: str
    function: Callable[[range], Host]

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.source.names(engine, some)

    def changed(self) -> bool:
        return self.source.changed()

    @property
    def repeatable(self) -> bool:
        return self.source.repeatable

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        scan = self.source.scan(
            engine, replace(needs, columns=tuple(name for name in needs.columns if name != self.name))
        )

        def parts(rows: int) -> Held[Part]:
            inner, spans = numbered_parts(engine, scan, rows)
            return engine.transform(
                "number", partial(_Extended, self.name, self.function, scan.schema[0]), inner, engine.hold(spans)
            )

        return replace(scan, schema=scan.schema.append(pa.field(self.name, pa.int64())), parts=parts)


@dataclass(frozen=True)
class _Extended:
    name: str
    function: Callable[[range], Host]
    some: pa.Field
    part: Part
    span: range

    @property
    def categories(self) -> object:
        return getattr(self.part, "categories", {})

    @property
    def size(self) -> int:
        return len(self.span)

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        start, own = self.span.start, pa.schema([field for field in schema if field.name != self.name] or [self.some])
        for batch in self.part.read(own, limit):
            found = []
            for origin, table in batch:
                column, start = (
                    pa.array(self.function(range(start, start + len(table))), pa.int64()),
                    start + len(table),
                )
                found.append((origin, table.append_column(self.name, column).select(schema.names)))
            yield found
