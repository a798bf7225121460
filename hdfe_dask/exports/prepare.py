"""Partition once, and fit often."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hdfe_dask.backend import Key
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError, FormulaError, warn_of
from hdfe_dask.fitting.given import Given
from hdfe_dask.formula.parse import parse_effects
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.partitioning.plan import Plan, make_plan, survey
from hdfe_dask.partitioning.shuffle import destinations, shard_of
from hdfe_dask.reduce.runtime import Runtime, run
from hdfe_dask.sources.base import Needs, Part, Reader, Source, declared_order, shard_rows
from hdfe_dask.sources.files import require_apart
from hdfe_dask.sources.manifest import NAME, PREFIX, Prepared, manifest
from hdfe_dask.writing import collect_parts, local_target, whole_folder


@checked(*ROWS, *WHERE)
def prepare(
    data: Any,
    path: str | os.PathLike[str],
    *,
    by: str,
    columns: Sequence[str] | None = None,
    overwrite: bool = False,
    **where: Any,
) -> Prepared:
    """Store the data as Parquet files grouped by ``by``, so that fits with that effect need no shuffle.

    No row is dropped unless there is a ``subset``, but their order changes. The folder appears whole or not at all.

    Args:
        by: the largest fixed effect of the fits to come: a column, or ``"a^b"``.
        columns: those to keep, besides ``by``. By default all.
        overwrite: whether a prepared folder at ``path`` may be replaced. Nothing else ever is.
        where: ``subset`` and the other keywords of `feols` that say which rows are used, and where it runs. The work
            is done on the CPU.
    """
    effects = parse_effects(by if isinstance(by, str) else "^".join(by), "key")
    if len(effects) != 1:
        raise FormulaError(f"by={by!r} must be one key. Choose the effect with the most levels.")
    given, target = Given.of(data, [by, columns], **where), local_target(path)
    require_apart(given.source, target)
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        if not (target / NAME).exists() or any(
            not e.name.startswith((PREFIX, NAME, ".DS_Store")) for e in target.iterdir()
        ):
            raise DataError(f"{target} exists and holds more than prepared data. Choose a new path.")
        if not overwrite:
            raise DataError(f"{target} holds prepared data already. Pass overwrite=True (--overwrite) to replace them.")
    wanted = [columns] if isinstance(columns, str) else columns
    with whole_folder(target) as draft:
        described, files = run(
            replace(given.settings, device="cpu"), partial(_write, given.view, effects[0].key, wanted, draft)
        )
        names = {file["name"]: Path(f"{PREFIX}{number:05}.parquet") for number, file in enumerate(files)}
        collect_parts(draft, target, names)
        files = [file | {"name": names[file["name"]].name} for file in files]
        (draft / NAME).write_text(manifest(effects[0].label, described, files), encoding="utf-8")
    return Prepared(str(target), effects[0].label, sum(file["rows"] for file in files))


def _write(
    source: Source, key: Key, columns: Sequence[str] | None, folder: Path, runtime: Runtime
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    engine, stage = runtime.engine, runtime.engine.tracker.stage
    with stage("scan", steps=2):
        names = list(dict.fromkeys([*(source.names(engine, key) if columns is None else columns), *key]))
        # Any column may later be a key, so text is made a number only where that merges nothing.
        scan = source.scan(engine, Needs(tuple(names), frozenset(), frozenset(names)))
        if not scan.rows:
            raise DataError("There are no rows in the data. Check the path, or the filter that made the table.")
        reader = Reader(CPU, scan.schema, shard_rows(engine, scan.rows, 8 * len(names) + 48))
        parts = scan.parts(reader.limit)
        plan = make_plan(engine, reader, lambda _: parts, scan.rows, survey(engine, reader, parts, [key]), always=True)
        coded = [f for f in scan.schema if f.name in scan.categorical and f.type == pa.large_string()]
        orders = {f.name: order for f in coded if (order := declared_order(engine, parts, f, reader.limit))}
        # Parquet gives only text back as categories.
        numbered = {
            f.name: list(
                scan.orders[f.name] if f.name in scan.orders else declared_order(engine, parts, f, reader.limit) or []
            )
            if pa.types.is_integer(f.type) or pa.types.is_floating(f.type)
            else []
            for f in scan.schema
            if f.name in scan.categorical and f not in coded
        }
    with stage("shuffle", steps=2):
        written, _ = engine.exchange(
            "prepare", partial(_split, reader, plan), partial(_store, key, orders, folder), plan.shards, parts
        )
        files = engine.fetch(written)
    if source.changed():
        raise DataError("The files changed while they were being read. Prepare them once they are written in full.")
    warn_of(scan.notes)
    return {"columns": names, "categories": numbered, "padded": sorted(scan.padded), "notes": scan.notes}, files


def _keys(table: pa.Table, key: Key) -> pa.Table:
    return CPU.tables.filled(CPU.tables.keys(table, key, {}))


def _split(reader: Reader, plan: Plan, part: Part) -> Iterator[list[tuple[int, pa.Table]]]:
    for table in reader.batches(part, reader.schema.names):
        hashes = CPU.tables.hash(_keys(table, plan.local or ()))
        yield [
            (to, table.take(rows))
            for to, rows in destinations(CPU, shard_of(CPU, plan, hashes, int(hashes[-1:].sum())), plan.shards)
        ]


def _store(
    key: Key, orders: dict[str, list[object]], folder: Path, parcels: list[pa.Table]
) -> tuple[dict[str, Any], None]:
    table = CPU.tables.concat(parcels)
    codes, levels = CPU.tables.factorize(_keys(table, key))
    table = table.take(CPU.kernels.sort_codes(codes, len(levels))[0])
    for name, order in orders.items():
        categories = pa.array(order, pa.string())
        coded = pa.DictionaryArray.from_arrays(pc.index_in(table[name], categories).combine_chunks(), categories)
        table = table.set_column(table.column_names.index(name), table.schema.field(name).with_type(coded.type), coded)
    path = folder / f"{uuid.uuid4().hex}.parquet"
    text = [field.name for field in table.schema if not pa.types.is_primitive(field.type)]
    codecs = {field.name: "none" if pa.types.is_floating(field.type) else "snappy" for field in table.schema}
    pq.write_table(table, path, row_group_size=max(len(table), 1), use_dictionary=text, compression=codecs)
    return {"name": path.name, "rows": len(table), "bytes": path.stat().st_size}, None
