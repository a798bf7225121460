"""McFadden's choice probabilities: exp(η) over its sum in the group. One pass finds those sums, wherever rows lie."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.view import View
from hdfe_dask.fitting.recipe import changed_error
from hdfe_dask.fitting.rowwise import RowModel, Used
from hdfe_dask.formula.nodes import inputs
from hdfe_dask.partitioning.dictionary import Dictionary, sorted_order
from hdfe_dask.partitioning.plan import absent_from
from hdfe_dask.partitioning.rowmap import map_rows
from hdfe_dask.reduce.runtime import Runtime, Settings, run
from hdfe_dask.sources.base import Part, Reader, shard_rows


def choice_probabilities(model: RowModel, rows: View, settings: Settings, in_sample: bool) -> Any:
    (needs, used), rows = model.needs(rows, settings, in_sample), model.settled(rows)
    index = _Index(model if in_sample else replace(model, effects=[]), used)

    def totals(runtime: Runtime) -> _Totals:
        with runtime.engine.tracker.stage("scan", steps=2):
            scan = rows.scan(runtime.engine, needs)
            reader = Reader(CPU, scan.schema, shard_rows(runtime.engine, max(scan.rows, 1), 16 * len(scan.schema)))
            parts, nothing = scan.parts(reader.limit), _Totals(*index(scan.schema.empty_table())[1:])
            return (
                runtime.engine.reduce("choices", partial(_of_part, index, reader, nothing), parts)
                if len(parts)
                else nothing
            )

    found = run(replace(settings, device="cpu"), totals)
    dictionary = Dictionary.of(found.keys)[0]
    task = partial(
        _probabilities,
        index,
        dictionary.seed,
        dictionary.hashes,
        found.logs[sorted_order(found.keys)][dictionary.numbers],
    )
    return map_rows(rows, settings, needs, task, ["predict"], lazy=False)["predict"]


@dataclass(frozen=True)
class _Index:
    model: RowModel
    used: Used

    def __call__(self, table: pa.Table) -> tuple[Host, pa.Table, Host]:
        """The places of the complete rows, their groups, and their η."""
        key = self.model.encoder.model.effects[0].key
        keys = CPU.tables.keys(table, key, {})
        if self.used is not None:  # new groups need not be of the fit's type
            table = table.drop_columns([*set(key).difference(*(inputs(own.node) for own in self.used))])
        eta, absent = self.model.predict(self.used, table)[:, 0], absent_from(CPU, keys, key)
        places = np.flatnonzero(~np.isnan(eta) & (True if absent is None else ~absent))
        return places, keys.take(places), eta[places]


@dataclass(frozen=True)
class _Totals:
    """For each group, the logarithm of Σ exp(η)."""

    keys: pa.Table
    logs: Host

    @staticmethod
    def merge(parts: list[_Totals]) -> _Totals:
        codes, keys = CPU.tables.factorize(CPU.tables.concat([own.keys for own in parts]))
        logs, most = np.concatenate([own.logs for own in parts]), np.full(len(keys), -np.inf)
        np.maximum.at(most, codes, logs)
        return _Totals(keys, most + np.log(np.bincount(codes, np.exp(logs - most[codes]), len(keys))))


def _of_part(index: _Index, reader: Reader, found: _Totals, part: Part) -> _Totals:
    for table in reader.batches(part, reader.schema.names):
        found = _Totals.merge([found, _Totals(*index(table)[1:])])
    return found


def _probabilities(index: _Index, seed: int, hashes: Host, logs: Host, table: pa.Table) -> Host:
    (places, keys, eta), out = index(table), np.full((len(table), 1), np.nan)
    own = CPU.tables.hash(keys, seed)
    groups = np.searchsorted(hashes, own)
    if (groups == len(hashes)).any() or (hashes[groups] != own).any():
        raise changed_error()
    out[places, 0] = np.exp(eta - logs[groups])
    return out
