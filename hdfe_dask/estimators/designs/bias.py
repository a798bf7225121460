"""What noise adds to the squares and products of estimated effects (Kline, Saggio and Sølvsten 2020).

Let d be a match's firm dummies less its worker's shares, f those dummies less all rows' shares, and A = Σ f f′ over the
rows. With each match's weight w, leverage P and variance σ², noise adds Σ σ² w d′S⁻¹AS⁻¹d to the squares of the firms'
effects, Σ σ² w d′S⁻¹f to their products with the fitted values, and Σ σ² (P − w/N) to those values' squares. The rest
follow from these. The first two need only S⁻¹z for the columns z of a root of A, or for random mixtures of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.leverage import (
    Leverages,
    columns_at_once,
    exact_leverages,
    excess,
    narrow,
    random_leverages,
    unexplained,
)
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.estimators.designs.matches import Collapsed
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.reduce.held import Held
from hdfe_dask.shard import Index, Shard, Tile, tile_layouts

_COMPONENTS = np.array([[1.0, -2.0, 1.0], [1.0, 0.0, 0.0], [-1.0, 1.0, 0.0]])
"""From the three sums to those of the workers' squares, the firms', and their products."""

_ROUGH = 1e-3
"""A solve's error enters the sums by its square, and so is far below that of the draws."""


@dataclass(frozen=True)
class Bias:
    """(3,) of the sums of squares and products, and the standard ``error`` that random draws leave in that."""

    sums: Host
    error: Host


def exact_bias(found: Collapsed, limits: Tolerances) -> Bias | None:
    """None if there is no room to factor S."""
    panel = found.panel
    with panel.engine.tracker.stage("leverages"):
        if (leverages := exact_leverages(panel)) is None:
            return None
    fitted, sums, _ = _sums(found, Solver(panel, limits.fixef_maxiter), [leverages], None, limits.fixef_tol)
    return Bias(_COMPONENTS @ np.r_[sums.sum(axis=1), fitted], np.zeros(3))


def random_bias(found: Collapsed, limits: Tolerances, draws: int, seed: int) -> Bias:
    """The leverages are drawn in two halves, whose difference shows their noise."""
    panel, solver, halves = found.panel, Solver(found.panel, limits.fixef_maxiter), list[Leverages]()
    for drawn in (range(draws // 2), range(draws // 2, draws)):
        with panel.engine.tracker.stage("leverages"):
            halves.append(random_leverages(panel, solver, _no_regressors, _ROUGH, drawn, seed, by_key=True))
    fitted, sums, held = _sums(found, solver, halves, (draws, seed), _ROUGH)
    task = partial(_leverage_noise, panel.backend, draws, panel.sample.nobs)
    noise = (_COMPONENTS[:, :2] @ sums).var(axis=1, ddof=1) / draws + panel.engine.reduce(
        "noise", task, panel.indexes, held
    )
    return Bias(_COMPONENTS @ np.r_[sums.mean(axis=1), fitted], np.sqrt(noise))


def _sums(
    found: Collapsed, solver: Solver, parts: Sequence[Leverages], drawn: tuple[int, int] | None, tolerance: float
) -> tuple[float, Host, Held[Array]]:
    """The third sum, (2, columns) the terms of the first two, and by shard what `_variances` and `_terms` keep."""
    panel, rows, size = found.panel, found.rows, found.panel.sample.nobs
    engine, space, count = panel.engine, panel.space, panel.crossing_levels if drawn is None else drawn[0]
    task = panel.on_shards(partial(_variances, found.mean, size, [own.draws for own in parts]))
    with engine.tracker.stage("bias"):
        totals, held = engine.expand_beside("variances", *task, *(own.sums for own in parts))
        fitted, terms, step = engine.total(totals) + found.stayers, [], columns_at_once(panel) * (1 if drawn else 4)
        engine.release(*(own.sums for own in parts))
        for first in range(0, count, step):
            engine.tracker.portion(first, count)
            columns = range(first, min(first + step, count))
            scaled = rows.map(partial(_mixtures, space.backend, drawn and drawn[1], columns), space)
            mean = rows.inner(scaled) / size
            right, solver.iterations = scaled.map(lambda own, n, centre: (own - centre) * n, rows, mean), 0
            norms = np.full(len(columns), 1.0 if drawn is None else space.size**0.5)
            effects = solver.solve(right, Goal(tolerance * norms, norms))[0]
            inputs = panel.indexes, effects.by_shard(panel.indexes), scaled.by_shard(panel.indexes), held
            before, (sums, held) = held, engine.expand_beside("bias", partial(_terms, panel.backend), *inputs)
            terms.append(engine.total(sums))
            engine.release(before)
    return fitted, np.hstack(terms), held


def _no_regressors(shard: Shard) -> Iterator[tuple[Tile, Array]]:
    return ((tile, shard.backend.xp.zeros((len(tile.values), 0))) for tile in shard.tiles())


def _mixtures(backend: Backend, seed: int | None, columns: range, rows: Array, numbers: range) -> Array:
    """(L, m) signs, or without a seed the columns of the identity, over the root of each firm's rows."""
    xp, firms = backend.xp, backend.xp.arange(numbers.start, numbers.stop)
    if seed is None:
        return (firms[:, None] == xp.arange(columns.start, columns.stop)) / xp.sqrt(rows)
    # The labels are negative, and so apart from those of the matches.
    return backend.draws.wild_weights(0, seed, -1 - firms, columns.start, len(columns)) / xp.sqrt(rows)


def _variances(mean: float, size: int, draws: list[int | None], shard: Shard, *sums: Array) -> tuple[float, Array]:
    """The third sum. And (4, m): σ², its error by two halves of the draws, and two rows for `_terms`."""
    backend, xp, layout, (values,) = shard.backend, shard.backend.xp, shard.index.layout, shard.values.blocks
    assert layout.weights is not None
    products, nothing = layout.weights * (values[:, 0] - mean) * values[:, 1], xp.zeros((len(values), 0))

    def variances(own: Array, count: int | None) -> Array:
        left, bias, variance = unexplained(backend, layout, nothing, own, count)
        return products / (left * excess(1, left, bias, variance))

    out = xp.zeros((4, len(values)))
    out[0] = variances(sum(sums[1:], sums[0]), sum(filter(None, draws)) or None)
    if len(sums) > 1:
        out[1] = (variances(sums[0], draws[0]) - variances(sums[1], draws[1])) / 2
    return float((out[0] * (1.0 - layout.weights / size) - products).sum()), out


def _terms(backend: Backend, index: Index, effects: Array, scaled: Array, before: Array) -> tuple[Host, Array]:
    """(2, m) each column's terms of the first two sums. Each match's factors of σ² in those are added up too."""
    xp, count = backend.xp, effects.shape[1]
    sums, after, ones = xp.zeros((2, count)), before.copy(), xp.ones(count)
    for rows, layout in tile_layouts(backend, narrow(backend, index, count)):
        moves = operators.explained(backend, layout, effects)
        own = backend.kernels.take(scaled, layout.crossing[:, 0])
        own *= moves  # which are −d′S⁻¹z
        moves *= moves
        assert layout.weights is not None
        for at, (terms, weights) in enumerate([(moves, layout.weights), (own, -layout.weights)]):
            sums[at] += (before[0, rows] * weights) @ terms
            after[2 + at, rows] += (terms @ ones) * weights
    return backend.to_host(sums), after


def _leverage_noise(backend: Backend, draws: int, size: int, index: Index, held: Array) -> Host:
    """(3,) the variance that it gives the components' sums, with workers taken as independent."""
    xp, layout = backend.xp, index.layout
    assert layout.weights is not None
    factors = xp.stack([held[2] / draws, held[3] / draws, 1.0 - layout.weights / size], axis=1)
    errors = backend.kernels.run_sums(factors, held[1].copy(), layout.offsets) @ xp.asarray(_COMPONENTS.T)
    return backend.to_host((errors * errors).sum(axis=0))
