"""Finds rows that the regressors and effects predict perfectly, by the iterative rectifier.

Rows are separated when some combination z of the columns and effects is zero wherever the outcome is inside its range,
and elsewhere only ever points towards the outcome's bound; the likelihood then rises without end along z. Following
Correia, Guimarães and Zylkin, regress u on everything with heavy weights on the inside rows, set to zero the fitted
values that point the wrong way, and repeat. Neither step lowers u′z. So from u = 1 on the bounds, the largest entry of
u stays at least 1 if any such z exists, and u converges to one. Nesterov's momentum keeps that and is much faster.

That is sure but slow, so Newton's step is tried first: under separation it is nearly such a z already. The rows that it
moves far towards their bounds are left free, and all others are pinned to zero by very heavy weights. A regression or
two then gives z, or shows which rows to pin or free.

Near a maximum most rows can be counted as inside. Newton's gain λ² bounds Σ |score| z by about λ² max z, so z is next
to nothing on a row whose score is far above λ².
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.reweighted import reweighted, sweep
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.backend import Array, Backend, Layout
from hdfe_dask.errors import ConvergenceError
from hdfe_dask.likelihood.cholesky import inverse_root
from hdfe_dask.likelihood.newton import Limits, Round
from hdfe_dask.likelihood.working import Evaluated, Point, Working, with_column
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.engine import Held
from hdfe_dask.shard import Index, Shard, Tile

CLEARLY = 1e-4
"""A row is dropped when its z is at least this share of the largest. Others are left to the next search."""

_EXACTLY = 1e-9
_HEAVY = 1e4
_VERY_HEAVY = 1e8
_PIN_ITERATIONS = 2000
_VISIBLY = 1e-6
_PINNED = 1e6
_UNDERFLOW = 1e-100


@dataclass(frozen=True)
class Separation:
    """A combination z = ``point`` + local effects, whose largest value is 1; and by shard, (1, n) its values."""

    point: Point
    values: Held[Array]

    def others(self, panel: Panel) -> Held[Index]:
        """The indexes, without slopes, of the rows that are not separated."""
        task = partial(_others, panel.backend, panel.source.tile_rows)
        return panel.engine.transform("unseparated", task, (panel.plain or panel).indexes, self.values)

    def as_outcome(self, panel: Panel, column: int) -> Panel:
        """The panel with z in place of its outcome."""
        indexes = panel.engine.transform("separated-outcome", _attached, panel.indexes, self.values)
        return replace(panel, indexes=indexes, rewrite=partial(_attached_tiles, column))


@dataclass(frozen=True)
class _Extremes:
    """Of the fitted values: how far the furthest points towards its bound, and how far any points wrongly.

    ``misplaced`` is the largest that is free and points wrongly, or is pinned and does not.
    """

    towards: float
    wrongly: float
    misplaced: float = 0.0

    @staticmethod
    def merge(parts: list[_Extremes]) -> _Extremes:
        return _Extremes(*map(max, zip(*map(astuple, parts), strict=True)))


def reach_of_step(panel: Panel, found: Round) -> float:
    """The largest share of the way to its bound that Newton's step moves a row; at least 1 under separation."""
    return float(max(panel.engine.collect("reach", *panel.on_shards(partial(_reach, found.working, found.step)))))


def find_separation(panel: Panel, found: Round, limits: Limits, patience: int) -> Separation | bool:
    """A separating combination; or False if there is none, and True if ``patience`` rounds could not settle that."""
    doubt = found.gain + found.error**2 + 1e-14 * found.working.unit if found.is_definite else np.inf

    def start(step: Point | None, pins: bool = False) -> Held[Array]:
        return panel.engine.transform(
            "rectify", *panel.on_shards(partial(_start, found.working, step, _PINNED * doubt, pins))
        )

    briefly = replace(limits, fixef_maxiter=min(limits.fixef_maxiter, _PIN_ITERATIONS))
    pinning, rectifier = _Rectifier(panel, found, briefly, _VERY_HEAVY), _Rectifier(panel, found, limits, _HEAVY)
    result: Separation | bool = pinning.pin(start(found.step, pins=True), 30 if patience else 10) or True
    pinning.release()
    if result is True and patience:
        result = rectifier.run(start(found.step), 100, 0.1)
        result = result if isinstance(result, Separation) else rectifier.run(start(None), patience, 0.999)
    rectifier.release()
    return result


class _Rectifier:
    """The state of a shard is (4, n): the fitted values, the last rectified ones, the next u, and the signs."""

    def __init__(self, panel: Panel, found: Round, limits: Limits, heavy: float) -> None:
        self._heavy, self._start = heavy, panel.space.zeros()
        self._panel, self._working, self._columns, self._limits = panel, found.working, found.columns, limits
        self._projection, self._rotation = found.projection, found.rotation
        self._solver: Solver | None = None
        self._held: list[Held[Index]] = []

    def pin(self, state: Held[Array], rounds: int) -> Separation | None:
        """The signs of the state are those of the rows that are free."""
        engine, best, idle, fades = self._panel.engine, np.inf, 0, 0
        for _ in range(rounds):
            try:
                point = self._regress(state)
            except ConvergenceError:  # the weights are too far apart for the solver
                break
            extremes, fitted = engine.expand(
                "rectify", *self._panel.on_shards(partial(_fit, self._working, point)), state
            )
            found = engine.total(extremes)
            engine.release(state)
            state = fitted
            idle, fades = (
                (idle + 1) * (found.wrongly > best * max(found.towards, _VISIBLY) / 2),
                fades + (found.towards < 1e-3),
            )
            if found.towards < _VISIBLY or idle > rounds // 3 or fades > max(rounds // 10, 1):
                break
            if found.wrongly <= _EXACTLY * found.towards:
                return self._separation(point, state, found.towards)
            best, moves = min(best, found.wrongly / found.towards), found.misplaced > _VISIBLY * found.towards
            state = engine.transform("pin", partial(_repinned, self._panel.backend, found.towards, moves), fitted)
            self._start = point.effects * (1 / found.towards)
            engine.release(fitted)
            if moves:
                self.release()
        engine.release(state)
        return None

    def run(self, state: Held[Array], rounds: int, least: float) -> Separation | bool:
        engine, age, wrongly = self._panel.engine, 0, np.inf
        for number in range(1, rounds + 1):
            point, age = self._regress(state), age + 1
            update = partial(_rectify, self._working, point, (age - 1) / (age + 2))
            extremes, following = engine.expand("rectify", *self._panel.on_shards(update), state)
            found = engine.total(extremes)
            engine.release(state)
            state = following
            if found.towards < least:
                break
            engine.tracker.round(number, found.wrongly / found.towards, None)
            if found.wrongly <= _EXACTLY * found.towards:
                return self._separation(point, state, found.towards)
            age, wrongly = age * (found.wrongly < 2 * wrongly), min(found.wrongly, wrongly * 1.05)
        engine.release(state)
        return bool(found.towards >= least)

    def release(self) -> None:
        self._panel.engine.release(*self._held)
        self._solver, self._held = None, []

    def _separation(self, point: Point, state: Held[Array], largest: float) -> Separation:
        scaled = self._panel.engine.transform("separated", partial(_scaled, 1 / largest), state)
        self._panel.engine.release(state)
        return Separation(Point(point.coefficients / largest, point.effects * (1 / largest)), scaled)

    def _regress(self, state: Held[Array]) -> Point:
        columns, used = self._columns, [*self._columns, self._working.outcome]
        projection = self._projection
        if projection.effects is not None:  # solving only for a correction also undoes the solver's ridge
            projection = replace(
                projection, effects=projection.effects.with_columns([self._working.outcome], self._start)
            )
        swept = sweep(self._panel, partial(_tiles, self._working, self._heavy), projection, self._rotation, state)
        if swept.weighted is not None and self._solver is None:
            self._solver = Solver(swept.weighted, self._limits.fixef_maxiter)
            self._held.append(swept.weighted.indexes)
        else:
            swept.release()
        norms = np.sqrt(np.diag(swept.gram)[used])
        change = swept.solve(self._solver, used, 1e-12 * norms, norms)[0]
        gram = swept.projected(used, change)[0]
        root, coefficients = inverse_root((gram + gram.T)[:-1, :-1] / 2)[0], np.zeros(len(swept.gram))
        coefficients[columns] = root @ (root.T @ gram[:-1, -1])
        coefficients = coefficients if swept.rotation is None else swept.rotation @ coefficients
        self._projection, own = swept.moved(columns, change), change.columns(-1)
        return Point.off(self._projection, coefficients, own if projection.effects is None else own + self._start)


def _signs(working: Working, outcome: Array) -> Array:
    """(n,) −1 on the low bound, 1 on the high one, and 0 inside."""
    low, high = working.family.bounds.tolist()
    return (outcome == high) * 1.0 - (outcome == low) * 1.0


def _layout(backend: Backend, tile: Tile, signs: Array, heavy: float) -> Layout:
    return reweighted(backend, tile.layout, backend.xp.where(signs == 0, heavy, 1.0))


def _fitted(backend: Backend, target: Array, base: Array, layout: Layout) -> Array:
    """(n,) ``base`` plus the local effects that fit ``target`` best."""
    return (
        target - operators.residualise(backend, (target - base).reshape(-1, 1), backend.xp.zeros(1), layout, None)[:, 0]
    )


def _change(working: Working, found: Evaluated, base: Array, backend: Backend) -> Array:
    """(n,) what a step does to the index, given its part without the local effect."""
    return _fitted(backend, found.tile.values[:, working.outcome], base, found.tile.layout)


def _reach(working: Working, step: Point, shard: Shard) -> float:
    """A row whose score has underflowed takes no part in the step, and an outlier's would move by rounding alone."""
    xp, most = shard.backend.xp, 0.0
    for found, (_, base) in zip(working.evaluate(shard), step.predictor(shard, working.origin), strict=True):
        signs = _signs(working, found.outcome) * (xp.abs(found.score) > _UNDERFLOW)
        way = xp.maximum(xp.abs(found.tile.values[:, working.outcome]), 0.02)
        most = max(most, float((signs * _change(working, found, base, shard.backend) / way).max()))
    return most


def _start(working: Working, step: Point | None, pinned: float, pins: bool, shard: Shard) -> Array:
    """From a step, or from the signs. A row whose weighted score passes ``pinned`` counts as inside.

    If the step ``pins``, so does one that it does not move towards its bound.
    """
    xp, bases = shard.backend.xp, None if step is None else step.predictor(shard, working.origin)
    state = xp.zeros((4, shard.index.size))
    for found in working.evaluate(shard):
        pull = xp.abs(found.score) * (1.0 if found.prior.weights is None else found.prior.weights)
        state[:, found.tile.rows] = signs = xp.where(pull > pinned, 0.0, _signs(working, found.outcome))
        if bases is not None:
            change = _change(working, found, next(bases)[1], shard.backend)
            state[:3, found.tile.rows] = xp.where(signs * change > 0.02, change, 0.0)
            state[3, found.tile.rows] = xp.where(signs * change > 0.2, signs, 0.0) if pins else signs
            state[2, found.tile.rows] *= state[3, found.tile.rows] != 0
    return state


def _tiles(working: Working, heavy: float, shard: Shard, state: Array) -> Iterator[tuple[Tile, None]]:
    for tile in shard.tiles():
        layout = _layout(shard.backend, tile, state[3][tile.rows], heavy)
        yield with_column(tile, working.outcome, state[2][tile.rows], layout), None


def _rectify(
    working: Working, point: Point, momentum: float, shard: Shard, state: Array
) -> list[tuple[_Extremes, Array]]:
    backend, xp = shard.backend, shard.backend.xp
    out, found = state.copy(), [_Extremes(0.0, 0.0)]
    for tile, base in point.predictor(shard, working.origin):
        signs = state[3][tile.rows]
        fitted = _fitted(backend, state[2][tile.rows], base, _layout(backend, tile, signs, _HEAVY))
        rectified = xp.where(signs * fitted > 0, fitted, 0.0)
        out[0, tile.rows], out[1, tile.rows] = fitted, rectified
        out[2, tile.rows] = rectified + momentum * (rectified - state[1][tile.rows])
        found.append(_Extremes(float(xp.abs(rectified).max()), float(xp.abs(fitted - rectified).max())))
    return [(_Extremes.merge(found), out)]


def _fit(working: Working, point: Point, shard: Shard, state: Array) -> list[tuple[_Extremes, Array]]:
    """The state's second row becomes the signs of all rows."""
    backend, xp = shard.backend, shard.backend.xp
    out, found = state.copy(), [_Extremes(0.0, 0.0)]
    for tile, base in point.predictor(shard, working.origin):
        free, signs = state[3][tile.rows], _signs(working, tile.values[:, working.outcome])
        fitted = _fitted(backend, state[2][tile.rows], base, _layout(backend, tile, free, _VERY_HEAVY))
        out[0, tile.rows], out[1, tile.rows], towards = fitted, signs, xp.maximum(signs * fitted, 0.0)
        wrongly = xp.abs(fitted) - towards
        found.append(
            _Extremes(*(float(part.max()) for part in (towards, wrongly, xp.where(free == 0, towards, wrongly))))
        )
    return [(_Extremes.merge(found), out)]


def _repinned(backend: Backend, largest: float, moves: bool, state: Array) -> Array:
    """The next target; and if any row ``moves``, the rows that are free are those that point towards their bounds."""
    xp, out = backend.xp, state.copy()
    is_free = state[1] * state[0] > _VISIBLY * largest if moves else (state[3] != 0) & (state[1] * state[0] > 0)
    out[2] = xp.where(is_free, state[0] / largest, 0.0)
    out[3] = xp.where(is_free, state[1], 0.0) if moves else state[3]
    return out


def _scaled(factor: float, state: Array) -> Array:
    return state[:1] * factor


def _others(backend: Backend, tile_rows: int, index: Index, values: Array) -> Index:
    return restrict(backend, index, backend.xp.abs(values[0]) < CLEARLY, tile_rows)


def _attached(index: Index, values: Array) -> Index:
    return replace(index, factors={**index.factors, "\0": values[0]})


def _attached_tiles(column: int, shard: Shard) -> Iterator[Tile]:
    return (with_column(tile, column, shard.index.factors["\0"][tile.rows], tile.layout) for tile in shard.tiles())
