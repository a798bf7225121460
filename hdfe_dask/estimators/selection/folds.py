"""The triangular factors of training rows and of held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.reweighted import reweighted
from hdfe_dask.absorb.within import Projection, Within, absorb
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.partitioning.samples import narrowed
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.summaries import Triangle
from hdfe_dask.shard import Index, Shard, Tile

FOLD = "\0fold"

_STREAM = 5


@dataclass(frozen=True)
class Split:
    """The R of the training and of the test rows, how many each has, and how many test rows cannot be predicted."""

    train: Host
    test: Host
    train_rows: int
    test_rows: int
    unseen: int = 0


def random_folds(seed: int, folds: int | None, share: float, span: range) -> Host:
    """Each row's fold; without ``folds``, 1 for the share that is held out."""
    drawn = CPU.draws.uniform(seed, np.arange(span.start, span.stop), 0, _STREAM)
    found: Host = (drawn < share if folds is None else drawn * folds).astype(np.int64)
    return found


@dataclass(frozen=True)
class Folds:
    """``columns`` end with the outcome, and ``limits`` are the tolerance and the iterations of a solve for effects."""

    within: Within
    columns: list[int]
    limits: tuple[float, int]

    def splits(self, held_out: Sequence[int], blind_to: Callable[[Split], Host]) -> Iterator[Split]:
        """For each code of the factor FOLD that is ``held_out``. Without effects, one pass serves them all.

        ``blind_to`` gives the combinations of columns that a split's training rows say nothing of. Test rows that have
        some of those are left out, by a further pass.
        """
        panel, none = self.within.panel, np.zeros((len(self.columns), 0))
        parts = None if panel.model.effects else self._by_fold(none)
        for code in held_out:
            split_by = self._with_effects(code) if parts is None else partial(self._without_effects, parts, code)
            split = split_by(none)
            if split.train_rows < len(self.columns):
                raise DataError(
                    f"{split.train_rows:,} training rows are too few for {len(self.columns) - 1} columns. "
                    "Hold out fewer."
                )
            if (blind := blind_to(split)).size:
                split = split_by(blind)
            if not split.test_rows:
                raise DataError(
                    "No held-out row can be predicted from the training rows, which lack their levels. Hold out other "
                    "rows, or use effects and factors with fewer levels."
                )
            yield split

    def _by_fold(self, blind: Host) -> Sequence[tuple[Triangle, int]]:
        count = len(self.within.panel.source.factor_keys[FOLD])
        parts: Sequence[tuple[Triangle, int]] = self.within.reduce("qr", partial(_by_fold, self.columns, count, blind))
        return parts

    def _without_effects(self, parts: Sequence[tuple[Triangle, int]], code: int, blind: Host) -> Split:
        others, rows = zip(*(part for at, part in enumerate(parts) if at != code), strict=True)
        test, tested = (self._by_fold(blind) if blind.size else parts)[code]
        return Split(Triangle.merge(list(others)).factor, test.factor, sum(rows), tested, parts[code][1] - tested)

    def _with_effects(self, code: int) -> Callable[[Host], Split]:
        """Test rows are taken off the training rows' effects.

        Those are not identified for a row whose levels the training rows lack or do not connect. Such a row shows
        itself: a probe made of arbitrary effects is fitted exactly on every other.
        """
        panel, engine = self.within.panel, self.within.panel.engine
        task = partial(_training, panel.backend, code, panel.source.tile_rows)
        indexes = engine.transform("training", task, panel.indexes)
        training = narrowed(replace(panel, drops_singletons=False), indexes, "held_out", same_design=True)
        within, probe = absorb(training, min(self.limits[0], 1e-10), self.limits[1]), Projection(np.zeros(1))
        if within.solver is not None:
            squares, sums = training.reduce_by_level("probe", _probe_sums)
            goal = Goal(1e-12 * np.sqrt(squares), np.sqrt(squares))
            probe = replace(probe, effects=within.solver.solve(sums, goal)[0])
        engine.release(training.indexes)
        held_out = partial(_held_out, within.projection, probe, self.columns, code)

        def split(blind: Host) -> Split:
            train, test, counts = panel.reduce("qr", partial(held_out, blind))
            return Split(train.factor, test.factor, *map(int, counts))

        return split


def _is_visible(backend: Backend, rows: Array, blind: Host) -> Array:
    return ~(backend.xp.abs(rows @ backend.xp.asarray(blind)) > 1e-4).any(axis=1)


def _training(backend: Backend, code: int, tile_rows: int, index: Index) -> Index:
    return restrict(backend, index, index.factors[FOLD] != code, tile_rows)


def _extend(backend: Backend, found: Triangle, rows: Array, tile: Tile, marks: Array) -> Triangle:
    chosen, weights = backend.xp.flatnonzero(marks), tile.layout.weights
    if not len(chosen):
        return found
    factor = backend.kernels.triangle(backend.kernels.take(rows, chosen), None if weights is None else weights[chosen])
    return Triangle.merge([found, Triangle(backend.to_host(factor))])


def _by_fold(
    columns: list[int], count: int, blind: Host, projection: Projection, shard: Shard
) -> tuple[tuple[Triangle, int], ...]:
    backend, xp = shard.backend, shard.backend.xp
    found = [(Triangle(np.zeros((1, len(columns)))), 0)] * count
    for tile, residuals in projection.tiles(shard):
        rows = xp.take(residuals, xp.asarray(np.array(columns)), axis=1)
        is_visible = _is_visible(backend, rows, blind) if blind.size else True
        for code, (own, size) in enumerate(found):
            marks = (shard.index.factors[FOLD][tile.rows] == code) & is_visible
            found[code] = _extend(backend, own, rows, tile, marks), size + int(xp.count_nonzero(marks))
    return tuple(found)


def _probes(shard: Shard) -> Iterator[tuple[Tile, Array]]:
    backend, xp = shard.backend, shard.backend.xp
    effects, one = 1 + backend.draws.uniform(0, shard.index.levels, 1, _STREAM), xp.ones(1)
    for tile in shard.tiles():
        yield (
            tile,
            backend.kernels.predictor(xp.ones((len(tile.values), 1)), 0 * one, 0 * one, tile.layout.crossing, effects)[
                :, None
            ],
        )


def _probe_sums(shard: Shard) -> tuple[Host, Array]:
    backend, xp = shard.backend, shard.backend.xp
    sums, squares = xp.zeros((len(shard.index.levels), 1)), xp.zeros((1, 1))
    for tile, probe in _probes(shard):
        squares += operators.project(backend, probe, xp.zeros(1), tile.layout, None, sums)
    return backend.to_host(squares[0]), sums


def _held_out(
    projection: Projection, probe: Projection, columns: list[int], code: int, blind: Host, shard: Shard
) -> tuple[Triangle, Triangle, Host]:
    backend, xp, counts = shard.backend, shard.backend.xp, np.zeros(3)
    train = test = Triangle(np.zeros((1, len(columns))))
    (origin, effects), (zero, arbitrary) = projection.on(shard), probe.on(shard)
    for tile, probes in _probes(shard):
        is_test, own = shard.index.factors[FOLD][tile.rows] == code, tile.layout
        layout = reweighted(backend, own, ~is_test * (1.0 if own.weights is None else own.weights))
        rows = xp.take(
            operators.residualise(backend, tile.values, origin, layout, effects), xp.asarray(np.array(columns)), axis=1
        )
        is_known = xp.abs(operators.residualise(backend, probes, zero, layout, arbitrary)[:, 0]) < 1e-6
        is_known &= ~((own.inverse > 0) & (layout.inverse == 0))[backend.kernels.run_codes(own.offsets, len(rows))]
        is_known &= _is_visible(backend, rows, blind) if blind.size else True
        train, test = (
            _extend(backend, train, rows, tile, ~is_test),
            _extend(backend, test, rows, tile, is_test & is_known),
        )
        counts += [int(xp.count_nonzero(marks)) for marks in (~is_test, is_test & is_known, is_test & ~is_known)]
    return train, test, counts
