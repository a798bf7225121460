"""A panel's columns projected off its fixed effects.

The residuals M (X − D A) are never stored. They are rebuilt a tile at a time from the crossing effects A.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.coded import Coded, Coding
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.backend import Array, Host, Layout
from hdfe_dask.errors import DataError
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.summaries import TREE_COPIES
from hdfe_dask.shard import Shard, Tile

_FINEST = 1e-14


@dataclass(frozen=True)
class Projection:
    """What a task needs to rebuild the residuals: the (K,) ``origin`` that rows are taken from, and (L, K) A."""

    origin: Host
    effects: ByLevel | None = None

    def on(self, shard: Shard) -> tuple[Array, Array | None]:
        """The origin, and the effects of the shard's own levels, on its device."""
        return shard.backend.xp.asarray(self.origin), self.effects and self.effects.on(shard)

    def here(self, shard: Shard) -> Host | None:
        """Those effects on the host."""
        return None if self.effects is None else shard.backend.to_host(self.effects.on(shard))

    def tiles(self, shard: Shard) -> Iterator[tuple[Tile, Array]]:
        """Each tile, with its (n, K) residuals."""
        origin, effects = self.on(shard)
        for tile in shard.tiles():
            yield tile, operators.residualise(shard.backend, tile.values, origin, tile.layout, effects)


@dataclass(frozen=True)
class Within:
    """
    Attributes:
        centre: (K,) a point near the columns' means, in the coordinates of the tiles.
        error: (K,) a bound on the error of each residualised column, in the weighted norm; infinite before its solve.
        norm: (K,) what the local effect leaves of each column.
        products: the `cross_products`, if they came with the solution.
    """

    panel: Panel
    centre: Host
    projection: Projection
    solver: Solver | None
    error: Host
    norm: Host | None = None
    products: tuple[Host, Host] | None = None

    def reduce(self, name: str, function: Callable[[Projection, Shard], Any]) -> Any:
        return self.panel.reduce(name, partial(function, self.projection))

    @property
    def residual(self) -> float:
        """The largest error relative to its column."""
        return 0.0 if self.norm is None else Goal(self.error, self.norm).relative(self.error)

    def tightened(self, goal: Callable[[Host], Host]) -> Within:
        """Solve for what the residuals still hold of the effects, in the columns whose error is more than is wanted.

        ``goal`` maps the columns' `norm` to the errors wanted.
        """
        assert self.solver is not None
        is_new, before = np.isinf(self.error), np.zeros(len(self.error)) if self.norm is None else self.norm
        is_again = bool((self.error > goal(before))[~is_new].any())
        task = partial(_right_side, self.centre, is_again, self.projection)
        (gram, moments), right = self.panel.reduce_by_level("right-side", task)
        check_finite(self.panel, np.diag(gram))
        now = np.sqrt(np.diag(gram))
        norm = np.where(is_new, now, before)
        # Where the local effect leaves only rounding, there is nothing to solve for.
        if (is_noise := is_new & (now <= _FINEST * np.sqrt(moments[2]))).any():
            right = right * ~is_noise
        aim = Goal(np.maximum(goal(norm), _FINEST * now), now)
        own, others = np.flatnonzero(self.error > aim.error), np.flatnonzero(self.error <= aim.error)
        if not len(own):
            return replace(self, products=(gram, moments))
        error = self.error.copy()
        change, error[own] = self.solver.solve(right.columns(own) if len(others) else right, aim.columns(own))
        # The Gram matrix is now G − B′Δ − Δ′(B − S Δ), which is good unless too much of it cancels.
        left, explained, remainder = gram.copy(), right.inner(change), self.solver.remainder
        left[:, own] -= explained
        left[np.ix_(own, others)] -= explained[others].T
        left[np.ix_(own, own)] -= np.nan if remainder is None else remainder
        left, is_usable = (left + left.T) / 2, (np.diag(left) > np.diag(gram) / 8)[own].all()
        effects = (
            change
            if self.projection.effects is None
            else self.projection.effects.with_columns(own, change, is_added=True)
        )
        projection, products = replace(self.projection, effects=effects), (left, moments) if is_usable else None
        return replace(self, projection=projection, error=error, norm=norm, products=products)

    def cross_products(self) -> tuple[Host, Host]:
        """(K, K) the Gram matrix of the residuals; and (3, K) the weight, and the sums and squares about the centre."""
        return self.products or self.reduce("cross-products", partial(_cross_products, self.centre))


def absorb(panel: Panel, tolerance: float, most_iterations: int) -> Within:
    """Project off the effects, to ``tolerance`` relative to each column. With an intercept, only centre."""
    return solved(unsolved(panel), Solver(panel, most_iterations), tolerance)


def unsolved(panel: Panel) -> Within:
    """With no crossing effect taken off yet."""
    centre = panel.peek("centre", _first_mean)
    origin = centre.copy() if panel.model.is_centred else -panel.design.shift
    origin[panel.design.constant] = 0.0
    return Within(panel, centre, Projection(origin), None, np.full(len(centre), np.inf if panel.blocks else 0.0))


def solved(within: Within, solver: Solver, tolerance: float) -> Within:
    """With every column's error within ``tolerance``."""
    panel = within.panel
    if not panel.blocks:
        return within
    within = replace(within, solver=solver)
    if within.norm is not None and (within.error <= max(tolerance, _FINEST) * within.norm).all():
        return within
    panel.space.home.make_room(TREE_COPIES * 8 * panel.crossing_levels * panel.design.width)
    return within.tightened(lambda norm: tolerance * norm)


def check_finite(panel: Panel, sums: Host) -> None:
    for name in np.array(panel.design.names)[~np.isfinite(sums)]:
        raise DataError(
            f"The values of {str(name)!r} are too large to compute with. Divide them by a power of ten, and use "
            "precision='float64' if they pass 1e38."
        )


def _first_mean(shard: Shard) -> Host:
    backend, tile = shard.backend, next(shard.tiles())
    weights, first = tile.layout.weights, tile.values[0].astype("float64")
    sums = backend.kernels.moments(tile.values, first, weights)[0]
    return backend.to_host(first + sums / (len(tile.values) if weights is None else weights.sum()))


def _right_side(centre: Host, is_again: bool, projection: Projection, shard: Shard) -> tuple[tuple[Host, Host], Array]:
    sums, gram, moments = _sums(centre, projection, shard, True, is_again)
    return (gram, moments), sums


def _cross_products(centre: Host, projection: Projection, shard: Shard) -> tuple[Host, Host]:
    return _sums(centre, projection, shard, False, False)[1:]


def _sums(
    centre: Host, projection: Projection, shard: Shard, by_level: bool, is_again: bool
) -> tuple[Array, Host, Host]:
    """D′ W of the residuals if it is wanted, their Gram matrix, and the moments of the columns as they are."""
    if not is_again and (found := _coded_sums(centre, projection, shard)) is not None:
        return shard.backend.xp.asarray(found[0] if by_level else found[0][:0]), *found[1:]
    backend, xp, width, index = shard.backend, shard.backend.xp, shard.columns.width, shard.index
    (origin, effects), middle = projection.on(shard), xp.asarray(centre)
    sums, gram, moments = (
        xp.zeros((len(index.levels) * by_level, width)),
        xp.zeros((width, width)),
        xp.zeros((2, width)),
    )
    weight, sweeper = 0.0, None if is_again else shard.sweeper
    with np.errstate(over="ignore", invalid="ignore"):
        if sweeper is not None:
            gram, moments = sweeper.project(
                shard.values.placed, index.rows, origin, index.layout, effects, sums, middle
            )
            weight = index.size if index.layout.weights is None else index.layout.weights.sum()
        for tile in () if sweeper else shard.tiles():
            layout = tile.layout
            if is_again:
                # Small residuals of large values have group means of rounding noise, which S cannot account for.
                rows = operators.residualise(backend, tile.values, origin, layout, effects)
                gram += operators.project(backend, rows, xp.zeros(width), layout, None, sums)
            else:
                gram += operators.project(backend, tile.values, origin, layout, effects, sums)
            moments += backend.kernels.moments(tile.values, middle, layout.weights)
            weight += len(tile.values) if layout.weights is None else layout.weights.sum()
    return sums, backend.to_host(gram), np.vstack([np.full(width, float(weight)), backend.to_host(moments)])


def _coded_sums(centre: Host, projection: Projection, shard: Shard) -> tuple[Host, Host, Host] | None:
    if (coding := Coding.of(shard)) is None:
        return None
    backend, middle = shard.backend, shard.backend.xp.asarray(centre[coding.numeric])
    of_numbers = backend.xp.zeros((2, len(coding.numeric)))

    def tiles() -> Iterator[tuple[Coded, Layout]]:
        nonlocal of_numbers
        for tile in coding.shard.tiles():
            of_numbers += backend.kernels.moments(tile.values.numbers, middle, tile.layout.weights)
            yield tile.values, tile.layout

    with np.errstate(over="ignore", invalid="ignore"):
        products = coding.products(tiles(), projection.origin)
        found, moments = products.projected(projection.origin, projection.here(shard)), products.moments(centre)
    moments[1:, coding.numeric] = backend.to_host(of_numbers)
    return found and (found[1], found[0], moments)
