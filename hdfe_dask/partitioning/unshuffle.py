"""Takes a value for each row of a panel back to the source's order, without reading the source."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from hdfe_dask.backend import Array, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.shuffle import Marks
from hdfe_dask.partitioning.stock import Stock
from hdfe_dask.reduce.held import Held
from hdfe_dask.reduce.parked import Parked
from hdfe_dask.shard import Shard


def can_unshuffle(panel: Panel) -> bool:
    """The result must outlive the engine, so it is kept by this process, which must not gather a cluster's rows."""
    stock = panel.source.stock
    return stock.lasts and stock.bound.catalog.place is None and panel.engine.capacity.is_in_process


def in_source_order(panel: Panel, name: str, function: Callable[[Shard], Array]) -> Any:
    """A lazy Series of the (n,) values that ``function`` gives each shard, with NaN for the rows outside the sample."""
    import dask.dataframe as dd

    engine, stock = panel.engine, panel.source.stock
    pieces, sizes = (
        engine.transform(name, *panel.on_shards(partial(_as_received, function)), stock.first.marks),
        stock.first.sizes,
    )
    if stock.plan.shards:
        pieces, sizes = _sent_back(stock, pieces)
    parked = Parked((engine.fetch(pieces.pick([at]))[0] for at in range(len(pieces))), (stock.rows,))
    starts, token = list(itertools.accumulate(sizes, initial=0)), uuid.uuid4().hex
    parts = [
        dask.delayed(_Piece(parked, name, range(*ends)), name=f"{name}-{token}-{ends[0]}", traverse=False, pure=False)()
        for ends in itertools.pairwise(starts)
    ]
    meta = pd.Series(np.empty(0), name=name)
    return dd.from_delayed(parts, meta=meta, divisions=[*starts[:-1], starts[-1] - 1], verify_meta=False)


class _Piece:
    def __init__(self, parked: Parked, name: str, span: range) -> None:
        self._parked, self._name, self._span = parked, name, span

    def __call__(self) -> pd.Series:
        return pd.Series(self._parked.load(self._span), pd.RangeIndex.from_range(self._span), name=self._name)

    def __reduce__(self) -> tuple[Any, ...]:
        """It may be computed in another process."""
        return partial, (pd.Series.copy, self())


def _as_received(function: Callable[[Shard], Array], shard: Shard, first: Marks) -> Host:
    backend, spine, rows = shard.backend, first.spine, shard.index.rows
    assert spine is not None
    out, places = backend.xp.full(spine.size, np.nan), slice(None) if rows is None else rows
    out[places if spine.order is None else spine.order[places]] = function(shard)
    return backend.to_host(out)


def _sent_back(stock: Stock, pieces: Held[Host]) -> tuple[Held[Host], list[int]]:
    engine, routes, to_host = stock.bound.engine, stock.routes(), stock.bound.engine.backend.to_host
    filled = [at for at, span in enumerate(routes.spans) if span]
    held, count = routes.held.pick(filled), stock.plan.shards
    counts = np.array(engine.collect("routes", lambda route: np.bincount(to_host(route), minlength=count), held))

    def split(values: Host, sizes: Host) -> Iterator[list[tuple[int, Host]]]:
        yield [(to, own) for to, own in enumerate(np.split(values, np.cumsum(sizes)[:-1])) if len(own)]

    def gather(route: Array, parcels: list[Host]) -> tuple[None, Host]:
        out = np.empty(len(route))
        out[CPU.kernels.sort_codes(to_host(route).astype(np.int32), count)[0]] = np.concatenate(parcels)
        return None, out

    sizes = engine.hold([own for own in counts.T if own.any()])
    return engine.exchange_beside("unshuffle", split, gather, len(held), held, pieces, sizes)[1], counts.sum(
        axis=1
    ).tolist()
