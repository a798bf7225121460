"""The analytical estimate of the incidental-parameter bias of a binary model (Fernández-Val and Weidner).

Each level of each effect adds (Σ p² c X̃) / (Σ p w) − (Σ p (c + z / 2) X̃) (Σ p² w) / (Σ p w)² to the mean of the score.
Here p are the prior weights, w the expected information, z = w μ″/μ′ and c = z − w μ′ (1 − 2μ) / (μ (1 − μ)).
With equal weights, or frequency weights, this is −(Σ z X̃) / (2 Σ w). Regressors must be strictly exogenous.
An average of partial effects Δ has the same bias with the projection of Δ′ / w on the effects in place of X̃, and
(Σ p Δ″) (Σ p² w) / 2 (Σ p w)² besides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from hdfe_dask.backend import Array, Host, Key
from hdfe_dask.inference.information import residualised
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.likelihood.newton import Round
from hdfe_dask.likelihood.working import Evaluated
from hdfe_dask.partitioning.panel import Panel, Sample
from hdfe_dask.shard import Shard

Columns = Callable[[Shard], Iterator[tuple[Evaluated, Array, Array]]]
"""Each tile with its X̃ and its Δ″."""


def analytical_bias(panel: Panel, found: Round) -> Host:
    """(k,) the bias of the coefficients, from a round with the expected information."""
    score = leading_term(panel, found, partial(_regressors, found), panel.design.width)
    bias: Host = found.plain_root @ found.root.T @ score[found.columns]
    return bias


def leading_term(panel: Panel, found: Round, columns: Columns, width: int) -> Host:
    """(width,) the sum over the levels of all effects.

    The panel must be able to group by its `coarser_effect`. If the other is nested in that, it adds no parameter.
    """
    coarser = coarser_effect(panel.sample)
    idle = coarser if coarser and len(nested_effects(panel, coarser)) == 2 else ()
    local, crossing = panel.reduce_by_level("bias", partial(_sums, found, columns, width, panel.model.frequency))
    backend, counted = (
        panel.space.backend,
        panel.space.marking((own.start, own.stop) for own in panel.blocks if own.key not in idle),
    )
    term: Host = local * (panel.local not in idle) + crossing.sum(
        lambda sums, marks: _by_level(backend.xp, sums * marks[:, None]), counted
    )
    return term


def coarser_effect(sample: Sample) -> tuple[Key, ...]:
    """Of two effects, the one with fewer levels; of one, none."""
    return tuple(sorted(sample.levels, key=sample.levels.__getitem__)[:-1])


def _by_level(xp: Array, sums: Array) -> Array:
    width = (sums.shape[1] - 2) // 2
    inverse = (sums[:, -2] > 0) / xp.where(sums[:, -2] > 0, sums[:, -2], 1.0)
    return inverse @ sums[:, :width] - (sums[:, -1] * inverse * inverse) @ sums[:, width:-2]


def _regressors(found: Round, shard: Shard) -> Iterator[tuple[Evaluated, Array, Array]]:
    return ((point, rows, 0.0) for point, rows in residualised(found, shard))


def _sums(found: Round, columns: Columns, width: int, frequency: bool, shard: Shard) -> tuple[Host, Array]:
    backend, xp = shard.backend, shard.backend.xp
    local, crossing = xp.zeros(width), xp.zeros((len(shard.index.levels), 2 * width + 2))
    for point, rows, bends in columns(shard):
        means, layout = found.working.family.mean(backend, point.eta), point.tile.layout
        mean, slope, spread = means[0], means[1], means[0] * (1 - means[0])
        link = (spread > 0) * slope / xp.where(spread > 0, spread, 1.0)
        prior = xp.ones(len(mean)) if point.prior.weights is None else point.prior.weights
        squared, z = prior if frequency else prior * prior, link * means[2]
        c = z - link * link * slope * (1 - 2 * mean)
        weights = xp.stack([layout.weights, layout.weights * squared / prior], axis=1)
        parts = xp.concatenate(
            [rows * (squared * c)[:, None], (rows * (c + z / 2)[:, None] - bends / 2) * prior[:, None], weights], axis=1
        )
        local += _by_level(xp, backend.kernels.run_sums(parts, None, layout.offsets) * (layout.inverse > 0)[:, None])
        backend.kernels.scatter(parts, None, layout.crossing, crossing)
    return backend.to_host(local), crossing
