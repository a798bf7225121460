"""Writes a model's rows as ``data.bin``."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError, require_choice, require_column, warn_of
from hdfe_dask.fitting.given import Given
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import parse_effects
from hdfe_dask.formula.stepwise import expand
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.reading import on_each_sample
from hdfe_dask.partitioning.stock import Reading
from hdfe_dask.reduce.runtime import run
from hdfe_dask.shard import Shard
from hdfe_dask.sources.binary import Header
from hdfe_dask.sources.files import require_apart
from hdfe_dask.writing import local_target, whole_file


@checked(*ROWS, *WHERE)
def write_bin(
    fml: str,
    data: Any,
    path: str | os.PathLike[str],
    *,
    cluster: str | None = None,
    weights: str | None = None,
    precision: str = "float64",
    **where: Any,
) -> dict[str, str]:
    """Write the complete rows of a model, in their order, with each key's levels numbered from 1 by value.

    Singletons are kept. A model without effects has its intercept written as a column of W. The file appears whole
    or not at all. ``where`` takes ``subset`` and the other keywords of `feols` that say which rows are used, and where
    it runs; the work is done on the CPU.

    Returns:
        What each block holds, such as ``{"y": "wage", "x1": "tenure", "fe1": "firm"}``.
    """
    require_choice("precision", precision, ["float64", "float32"])
    require_column(cluster=cluster, weights=weights)
    given = Given.of(data, [fml, cluster, weights], **where)
    (formula, *_), several = expand(fml, given.scope.constants)
    formula.refuse_staggered("data.bin")
    clusters = () if cluster is None else parse_effects(cluster, "cluster")
    if several or formula.endogenous or formula.slopes or len(clusters) > 1:
        raise FormulaError(
            "data.bin holds one outcome and one cluster, and no instruments or slopes. Simplify the model."
        )
    require_apart(given.source, target := local_target(path))
    keys = [*formula.effects, *clusters]
    model = Model((formula,), weights, numbered=tuple(key.key for key in clusters))

    def write(draft: Path, panel: Panel) -> dict[str, str]:
        warn_of(panel.source.bound.scan.notes)
        (roles,), engine = panel.design.roles, panel.engine
        columns, blocks = [roles.outcome, *roles.exogenous], [block.key for block in panel.blocks]
        places = [(at, panel.blocks[at].start) for at in (blocks.index(key.key) for key in keys)]
        single = 1 if precision == "float32" else None
        header = Header(
            panel.sample.rows,
            len(roles.exogenous),
            len(formula.effects),
            len(clusters),
            int(weights is not None),
            single,
        )
        with draft.open("wb") as file:
            file.write(bytes(header))
            file.truncate(header.size)
        starts = np.cumsum([0, *panel.sizes])[:-1].tolist()
        with engine.tracker.stage("write"):
            engine.reduce(
                "write", *panel.on_shards(partial(_write, draft, header, columns, places)), engine.hold(starts)
            )
        held = [*(panel.design.names[at] for at in columns), *(key.label for key in keys), *filter(None, [weights])]
        return dict(zip(header.blocks, held, strict=True))

    with whole_file(target, Header.is_sensible) as draft:
        rows = given.view, model, Reading(keeps_order=True), False, partial(write, draft)
        settings = replace(given.settings, device="cpu", precision="float64")
        return run(settings, lambda runtime: on_each_sample(runtime, *rows)[0])


def _write(
    path: Path, header: Header, columns: list[int], places: list[tuple[int, int]], shard: Shard, start: int
) -> None:
    with path.open("r+b") as file:
        for tile in shard.tiles():
            parts: list[Host] = [tile.values[:, at] for at in columns]
            parts += [shard.index.levels[tile.layout.crossing[:, at]] - first + 1 for at, first in places]
            parts += [] if tile.layout.weights is None else [tile.layout.weights]
            for (name, (offset, kind)), part in zip(header.blocks.items(), parts, strict=True):
                with np.errstate(over="ignore"):
                    stored = part.astype(kind)
                if not np.isfinite(stored).all():
                    raise DataError(
                        f"The values for the block {name!r} are too large for float32. Use precision='float64'."
                    )
                file.seek(offset + kind.itemsize * (start + tile.rows.start))
                file.write(stored.tobytes())
