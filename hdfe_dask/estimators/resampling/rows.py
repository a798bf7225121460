"""Subsamples of rows drawn with replacement.

Subsample k is the first n complete rows of an endless sequence of positions that depends only on the seed and k. So
missing values bias nothing, and the draws do not depend on the format or on how far ahead rows were fetched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.formula.design import Design
from hdfe_dask.formula.encoder import Encoder
from hdfe_dask.partitioning.binding import Bound
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.sources.base import Part, Reader
from hdfe_dask.sources.numbered import numbered_parts

_STREAM = 4
_PART_ROWS = 1 << 16
_MOST_CANDIDATES = 1000

Parcel = tuple[Host, Host]
"""Some candidates' numbers, and their (m, K) columns with NaN in the rows that are not complete."""


@dataclass(frozen=True)
class Drawing:
    """``count`` subsamples of ``size`` rows, from ``ahead`` candidates each among ``rows``, ``together`` in a task."""

    backend: Backend
    encoder: Encoder
    design: Design
    seed: int
    rows: int
    size: int
    count: int
    ahead: int
    together: int

    def positions(self, bucket: int) -> Host:
        xp, first = self.backend.xp, bucket * self.together
        items = (
            xp.arange(first, min(first + self.together, self.count))[:, None] * 2**32 + xp.arange(self.ahead)
        ).reshape(-1)
        return self.backend.to_host(
            (self.backend.draws.uniform(self.seed, items, 0, _STREAM) * self.rows).astype("int64")
        )

    def columns(self, table: pa.Table) -> Host:
        values, complete = CPU.kernels.pack(self.encoder.numeric_columns(CPU, table), self.encoder.origin, np.float64)
        values[~complete] = np.nan
        with np.errstate(all="ignore"):
            found: Host = self.design.expand(CPU, values, {})
        return found

    def from_part(self, reader: Reader, part: Part, span: range) -> Iterator[list[tuple[int, Parcel]]]:
        """A part in which nothing is drawn is not read."""
        wanted = []
        for bucket in range(-(-self.count // self.together)):
            positions = self.positions(bucket)
            numbers = np.flatnonzero((positions >= span.start) & (positions < span.stop))
            wanted += [(bucket, numbers, positions[numbers] - span.start)] * bool(len(numbers))
        start = 0
        for table in reader.batches(part, reader.schema.names) if wanted else ():
            inside = [
                (bucket, numbers, rows - start, (rows >= start) & (rows < start + len(table)))
                for bucket, numbers, rows in wanted
            ]
            yield [
                (b, (numbers[own], self.columns(table.take(rows[own]))))
                for b, numbers, rows, own in inside
                if own.any()
            ]
            start += len(table)

    def finish(self, summarise: Callable[[Backend, Host], Any], parcels: list[Parcel]) -> tuple[Host, list[Any]]:
        """How many candidates are complete, how many were needed, and whether too few; and if enough, the summary."""
        numbers, values = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
        ordered = np.empty_like(values)
        ordered[numbers] = values
        complete = np.isfinite(ordered).all(axis=1).reshape(-1, self.ahead)
        taken = complete & (np.cumsum(complete, axis=1) <= self.size)
        is_short = taken.sum() < len(complete) * self.size
        counts = np.array([complete.sum(), (np.cumsum(complete, axis=1) < self.size).sum() + len(complete), is_short])
        return counts, [] if is_short else [
            summarise(self.backend, ordered[taken.ravel()].reshape(len(complete), self.size, -1))
        ]


def summarise_subsamples(
    bound: Bound, design: Design, seed: int, size: int, count: int, summarise: Callable[[Backend, Host], Any]
) -> tuple[Any, float]:
    """The merged summaries of (subsamples, size, K) arrays; and about how many of the data's rows are complete."""
    engine, scan = bound.engine, bound.scan
    ahead = size
    parts, spans = (
        (None, None)
        if scan.pick is not None
        else numbered_parts(engine, scan, max(_PART_ROWS, scan.rows // int(np.clip(2e8 / (size * count), 64, 4096))))
    )
    while True:
        together = int(np.clip(engine.capacity.task_bytes // (32 * 8 * ahead * (design.width + 2) ** 2), 1, count))
        drawing = Drawing(
            engine.backend,
            bound.encoder,
            design,
            seed,
            scan.rows,
            size,
            count,
            ahead,
            min(together, max(2**20 // ahead, 1)),
        )
        buckets, finish = -(-count // drawing.together), partial(drawing.finish, summarise)
        if parts is None or spans is None:
            task = partial(_picked, drawing, scan.pick, bound.reader.schema, finish)
            counts, found = engine.reduce("subsamples", task, engine.hold(range(buckets)))
        elif buckets == 1:
            task = partial(_parcels, partial(drawing.from_part, bound.reader.on_host()))
            counts, found = engine.reduce("draw", task, parts, engine.hold(spans), finish=finish)
        else:
            split = partial(drawing.from_part, bound.reader.on_host())
            ends, rest = engine.exchange("draw", split, partial(_paired, finish), buckets, parts, engine.hold(spans))
            counts, found = merge_all(engine.fetch(ends))
            engine.release(ends, rest)
        if not counts[2]:
            return merge_all(found), scan.rows * count * size / counts[1]
        share = max(counts[0], 1) / (count * ahead)
        if share * _MOST_CANDIDATES < 1:
            raise DataError(
                "Hardly any row has all the values that the statistic needs. Drop the incomplete rows first."
            )
        ahead = max(int((size + 6 * size**0.5 + 20) / share), 2 * ahead)


def _picked(drawing: Drawing, pick: Any, schema: pa.Schema, finish: Callable[[list[Parcel]], Any], bucket: int) -> Any:
    positions = drawing.positions(bucket)
    order = np.argsort(positions)
    return finish([(order, drawing.columns(pick(positions[order]).cast(schema)))])


def _parcels(split: Callable[..., Iterator[list[tuple[int, Parcel]]]], part: Part, span: range) -> list[Parcel]:
    return [parcel for batch in split(part, span) for _, parcel in batch]


def _paired(finish: Callable[[list[Parcel]], Any], parcels: list[Parcel]) -> tuple[Any, None]:
    return finish(parcels), None
