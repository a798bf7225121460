"""The meat of HC2 and HC3: each row's squared score over one less its leverage, or over the square of that."""

from __future__ import annotations

from functools import partial

from hdfe_dask.absorb.leverage import leverages, unexplained
from hdfe_dask.backend import Array, Host
from hdfe_dask.errors import DataError
from hdfe_dask.inference.meat import Regressors, Rows, Scores
from hdfe_dask.inference.options import Probing
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard

_ONE = 1.5e-8


def inflated_meat(
    panel: Panel, scores: Scores, regressors: Regressors, power: int, probing: Probing
) -> tuple[Host, int | None]:
    """The meat, and the number of draws behind the leverages if they are not exact."""
    weighted = regressors.weighted() if panel.blocks else panel
    found = leverages(weighted, regressors.limits, probing.draws, probing.seed)
    task = partial(_meat, scores, regressors.orthonormal, power, found.draws, panel.model.frequency)
    meat, ones = panel.engine.reduce("inflated-meat", *panel.on_shards(task), found.sums)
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
    return meat, found.draws


def _meat(
    scores: Scores, orthonormal: Rows, power: int, draws: int | None, frequency: bool, shard: Shard, sums: Array | None
) -> tuple[Host, int]:
    """Under frequency weights, a row's copies share its leverage."""
    backend, xp, ones = shard.backend, shard.backend.xp, 0
    meat = xp.zeros((len(scores.contrast),) * 2)
    for (tile, rows), (own, columns) in zip(scores.by_row(shard), orthonormal(shard), strict=True):
        left, bias, variance = unexplained(backend, own.layout, None if sums is None else sums[:, tile.rows], draws)
        share = (columns * columns) @ xp.ones(columns.shape[1])
        copies: Array = tile.layout.weights if frequency else 1.0
        left = left - (share if own.layout.weights is None else share * own.layout.weights) + (copies - 1.0)
        ones += int(xp.count_nonzero(~(left > _ONE)))
        left = xp.where(left > _ONE, left, 1.0)
        noise = 1.0 - power * bias / left + power * (power + 1) / 2 * variance / left**2
        meat += backend.kernels.gram(rows, (copies / left) ** power / (noise * copies))
    return backend.to_host(meat), ones
