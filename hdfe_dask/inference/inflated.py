"""The meat of HC2 and HC3: each row's squared score over one less its leverage, or over the square of that."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.absorb.leverage import excess, leverages, unexplained
from hdfe_dask.backend import Array, Host
from hdfe_dask.errors import DataError
from hdfe_dask.inference.meat import Regressors, Scores
from hdfe_dask.inference.options import Probing
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Rows, Shard

_ONE = 1.5e-8


def inflated_meat(
    panel: Panel, scores: Scores, regressors: Regressors, power: int, probing: Probing, bread: Host
) -> tuple[Host, dict[str, Any]]:
    """The meat, and what to report of the leverages: with random ones, their largest relative effect on an error."""
    weighted = regressors.weighted() if panel.blocks else panel
    found = leverages(panel, weighted, regressors.orthonormal, regressors.limits, probing.draws, probing.seed)
    task = partial(_meat, scores, regressors.orthonormal, power, found.draws, panel.model.frequency, bread)
    meat, noise, ones = panel.engine.reduce("inflated-meat", *panel.on_shards(task), found.sums)
    panel.engine.release(found.sums, *[weighted.indexes] * (weighted is not panel))
    if ones:
        causes = "a dummy that marks one row" + (
            ", a singleton that fixef_rm='none' kept, or a row that alone links two parts of the effects' graph"
            * bool(panel.model.effects)
        )
        raise DataError(
            f"HC{power + 1} is not defined here, because the model fits {ones:,} row{'s' * (ones > 1)} exactly "
            f"(a leverage of one). The usual cause is {causes}. Drop those rows or that regressor, or use "
            "vcov='hetero'."
        )
    error = np.sqrt(noise) / np.maximum(2 * (bread @ meat * bread).sum(axis=1), 1e-300)
    said = {"draws": found.draws, "simulation_error": float(error.max(initial=0.0))}
    return meat, {"leverages": "exact"} if found.draws is None else {"leverages": "random", **said}


def _meat(
    scores: Scores, orthonormal: Rows, power: int, draws: int | None, frequency: bool, bread: Host, shard: Shard,
    sums: Array | None,
) -> tuple[Host, Host, int]:  # fmt: skip
    """With the simulation variance of each coefficient's variance. A row's copies share its leverage."""
    backend, xp, ones = shard.backend, shard.backend.xp, 0
    meat, noise, levers = xp.zeros((len(scores.contrast),) * 2), xp.zeros(len(bread)), xp.asarray(bread.T)
    for (tile, rows), (own, columns) in zip(scores.by_row(shard), orthonormal(shard), strict=True):
        left, bias, variance = unexplained(
            backend, own.layout, columns, None if sums is None else sums[:, tile.rows], draws
        )
        copies: Array = tile.layout.weights if frequency else 1.0
        left = left + (copies - 1.0)
        ones += int(xp.count_nonzero(~(left > _ONE)))
        left = xp.where(left > _ONE, left, 1.0)
        meat += backend.kernels.gram(
            rows, weights := (copies / left) ** power / (excess(power, left, bias, variance) * copies)
        )
        if draws is not None:
            noise += (variance * (power * weights / left) ** 2) @ xp.square(xp.square(rows @ levers))
    return backend.to_host(meat), backend.to_host(noise), ones
