"""The weighted least-squares problem whose solution is Newton's step.

The local effect is profiled out: whenever a tile is read, each group's effect is set to its best value given the other
parameters. So shards keep no state, and a `Point` is all there is to know of an iteration.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.coded import Coding, as_coded
from hdfe_dask.absorb.reweighted import reweighted
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.likelihood.families import Likelihood
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.shard import Shard, Tile

_PROFILE_ROUNDS = 200


@dataclass(frozen=True)
class Point:
    """η = (columns − origin) @ ``coefficients`` + D ``effects`` + the local effect. An offset's coefficient is 1."""

    coefficients: Host
    effects: ByLevel

    def plus(self, step: Point, length: float = 1.0) -> Point:
        return Point(
            self.coefficients + length * step.coefficients,
            self.effects.map(lambda own, other: own + length * other, step.effects),
        )

    @staticmethod
    def off(projection: Projection, coefficients: Host, effects: ByLevel) -> Point:
        """The point with these coefficients on the residualised columns, and these (L,) effects besides."""
        if projection.effects is None:
            return Point(coefficients, effects)
        return Point(
            coefficients, effects.map(lambda own, rows, along: own - rows @ along, projection.effects, coefficients)
        )

    def predictor(self, shard: Shard, origin: Host) -> Iterator[tuple[Tile, Array]]:
        """Each tile, and (n,) its η without the local effect."""
        backend, up = shard.backend, shard.backend.xp.asarray
        centre, coefficients = up(origin), up(self.coefficients)
        effects = self.effects.on(shard) if len(shard.index.levels) else None
        if isinstance(shard.columns, Coding):
            yield from shard.columns.predictor(shard, origin, self.coefficients, effects)
            return
        for tile in shard.tiles():
            base = backend.kernels.predictor(tile.values, centre, coefficients, tile.layout.crossing, effects)
            if tile.layout.slopes is not None and effects is not None:
                base = -operators.less_crossing_slopes(backend, -base[:, None], 0.0, tile.layout, effects[:, None])[
                    :, 0
                ]
            yield tile, base


@dataclass(frozen=True)
class Totals:
    """Sums over rows, as `hdfe_dask.backend.Kernels.working` defines them."""

    deviance: float
    weight: float
    squares: float
    size: float
    pearson: float
    least: float

    @staticmethod
    def merge(parts: list[Totals]) -> Totals:
        *sums, least = zip(*(vars(part).values() for part in parts), strict=True)
        return Totals(*map(sum, sums), min(least))  # type: ignore[call-arg]

    @property
    def dispersion(self) -> float:
        """The variance of the scores over the information: the unit of a step's gain in likelihood."""
        return self.squares / abs(self.weight)

    @property
    def rounding(self) -> float:
        """About how far rounding can move the deviance."""
        return 1e-12 * abs(self.deviance) + 1e-14 * (self.size + abs(self.weight))

    @property
    def visible(self) -> float:
        """An iterative solver whose error is below this cannot have overlooked a separated row."""
        return self.least / (100 * float(np.sqrt(abs(self.weight))))


NO_ROWS = Totals(0.0, 0.0, 0.0, 0.0, 0.0, np.inf)


@dataclass(frozen=True)
class Evaluated:
    """A tile at a point. ``tile`` has the working weights, and the working residual in place of the outcome."""

    tile: Tile
    prior: Layout
    outcome: Array
    eta: Array
    score: Array
    totals: Totals


@dataclass(frozen=True)
class Working:
    """A likelihood on a design whose columns are taken from ``origin``; the outcome is column ``outcome``.

    ``information`` chooses the weights: "observed", "expected", or "guarded", which is the observed information but no
    less than a tenth of the expected, for a likelihood that flattens or is not concave.
    """

    family: Likelihood
    origin: Host
    outcome: int
    point: Point
    information: str
    unit: float
    """The mean of the analytic weights, whose scale must not decide what counts as small."""

    def evaluate(self, shard: Shard) -> Iterator[Evaluated]:
        backend, family = shard.backend, self.family
        for tile, base in self.point.predictor(shard, self.origin):
            outcome, layout = tile.values[:, self.outcome].astype("float64"), tile.layout
            eta = _profiled(backend, family, outcome, base, layout)
            terms = family.terms(backend, outcome, eta)
            curvature = _curvature(backend, terms, self.information)
            weights, residuals, sums = backend.kernels.working(
                terms, curvature, outcome, eta, layout.weights, family.bounds
            )
            sums[2] *= self.unit
            changed = with_column(tile, self.outcome, residuals, reweighted(backend, layout, weights))
            yield Evaluated(changed, layout, outcome, eta, terms[1], Totals(*sums.tolist()))

    def tiles(self, shard: Shard) -> Iterator[tuple[Tile, Totals]]:
        return ((found.tile, found.totals) for found in self.evaluate(shard))

    def totals(self, shard: Shard) -> Totals:
        with np.errstate(all="ignore"):
            return Totals.merge([NO_ROWS, *(own.totals for own in self.evaluate(as_coded(shard)))])

    def indexes(self, shard: Shard) -> Iterator[Tile]:
        """Tiles with η in place of the outcome."""
        return (with_column(found.tile, self.outcome, found.eta, found.prior) for found in self.evaluate(shard))


def starting_tiles(family: Likelihood, column: int, mean: float, shard: Shard) -> Iterator[Tile]:
    """The working regression at an index that fits each row half-way, whose response is bounded."""
    backend = shard.backend
    for tile in shard.tiles():
        outcome, layout = tile.values[:, column].astype("float64"), tile.layout
        eta = family.start(backend, outcome, mean)
        terms = family.terms(backend, outcome, eta)
        weights, residuals, _ = backend.kernels.working(terms, terms[3], outcome, eta, layout.weights, family.bounds)
        yield with_column(tile, column, eta + residuals, reweighted(backend, layout, weights))


def with_column(tile: Tile, column: int, values: Array, layout: Layout) -> Tile:
    rows = tile.values if tile.is_copy and tile.values.dtype == np.float64 else tile.values.astype("float64")
    rows[:, column] = values
    return Tile(rows, layout, tile.rows, is_copy=True)


def _curvature(backend: Backend, terms: Array, information: str) -> Array:
    if information == "guarded":
        return backend.xp.maximum(terms[2], 0.1 * terms[3])
    return terms[2] if information == "observed" else terms[3]


def _profiled(backend: Backend, family: Likelihood, outcome: Array, base: Array, layout: Layout) -> Array:
    """(n,) η with the best local effects. Without a kernel for that, or with slopes, by Newton's method."""
    xp, kernels = backend.xp, backend.kernels
    if not bool((layout.inverse > 0).any()):
        return base
    eta = family.profile(backend, outcome, base, layout)
    if eta is not None and (layout.slopes is None or not layout.slopes.basis.shape[1]):
        return eta
    groups = backend.kernels.run_codes(layout.offsets, len(base))

    def fitted(rows: Array, weighted: Layout) -> Array:
        rest = operators.residualise(backend, rows.reshape(-1, 1), xp.zeros(1), weighted, None)
        return xp.where((weighted.inverse > 0)[groups], rows - rest[:, 0], 0.0)

    def by_group(rows: Array) -> Array:
        return kernels.run_sums(rows.reshape(-1, 1), layout.weights, layout.offsets)[:, 0]

    # Crossing slopes may be large where the local ones cancel them, so the start must take the local slopes out too.
    start = base + fitted(family.start(backend, outcome, float(outcome.sum()) / len(outcome)) - base, layout)
    if eta is None:
        eta = start
    else:
        start = family.profile(backend, outcome, start, layout)
        plain, sloped = (by_group(family.terms(backend, outcome, own)[0]) for own in (eta, start))
        eta = xp.where((plain <= sloped)[groups], eta, start)
    terms, reach = family.terms(backend, outcome, eta), xp.ones(len(layout.inverse))
    deviance = by_group(terms[0])
    for _ in range(_PROFILE_ROUNDS):
        curvature = _curvature(backend, terms, "observed" if family.is_concave else "guarded")
        weights, residuals, _ = kernels.working(terms, curvature, outcome, eta, layout.weights, family.bounds)
        step = fitted(residuals, reweighted(backend, layout, weights)) * reach[groups]
        trial = family.terms(backend, outcome, eta + step)
        reached, gain = by_group(trial[0]), by_group(curvature * step * step)
        unit = by_group(terms[1] * terms[1]) / xp.maximum(by_group(curvature), 1e-300)
        better = (reached <= deviance + 1e-12 * xp.abs(deviance)) | (gain < 1e-8 * unit) & xp.isfinite(reached)
        eta, terms = xp.where(better[groups], eta + step, eta), xp.where(better[groups], trial, terms)
        deviance, reach = xp.where(better, reached, deviance), xp.where(better, xp.minimum(4 * reach, 1.0), reach / 4)
        # A group that its slopes separate never settles, but soon has nothing left to gain.
        if not bool(((gain > 1e-17 * float(unit.max())) & (by_group(xp.abs(step)) > 1e-12)).any()):
            break
    return eta
