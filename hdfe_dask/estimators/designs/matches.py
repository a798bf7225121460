"""From the rows of a worker-firm regression to its plug-in moments, and to a panel of the movers' matches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from hdfe_dask.absorb.effects import partial_residuals, rows_on_levels
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.designs.partialling import UNDETERMINED, Partialled
from hdfe_dask.estimators.designs.pruning import Matches
from hdfe_dask.partitioning.link import lay_out
from hdfe_dask.partitioning.panel import Block, Panel
from hdfe_dask.reduce.held import joined
from hdfe_dask.reduce.home import Cell
from hdfe_dask.reduce.levels import ByLevel, Space
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, Shard, Values


@dataclass(frozen=True)
class Collapsed:
    """The outcome is taken less its controls and further effects.

    Attributes:
        panel: a row for each match of a mover, weighted by its rows, with its mean outcome and mean residual. Its
            levels are just the firms of the sample, which have so many ``rows`` (L, 1), stayers' included.
        mean: that of the outcome.
        covariance: (3, 3) of the workers' effects, the firms' and the outcome, over the rows.
        stayers: what their noise adds to the squares of the fitted values.
    """

    panel: Panel
    rows: ByLevel
    mean: float
    covariance: Host
    stayers: float
    movers: int


def collapse(partialled: Partialled, firms: Cell[Host]) -> Collapsed:
    """``firms`` marks those of the sample among all crossing levels."""
    within = partialled.basis.within
    panel, effects, contrast = within.panel, within.projection.effects, partialled.contrast[:, None]
    engine, home, size, firm = panel.engine, panel.space.home, panel.sample.rows, panel.blocks[0]
    if len(panel.blocks) > 1 or partialled.dropped:
        _require_separable(partialled)
    projection = Projection(within.projection.origin, panel.space.zeros(1) if effects is None else effects @ contrast)
    numbers = home.make("firm-numbers", lambda marks: np.cumsum(marks, dtype=np.int32) - 1, firms)
    task, indexes, values = panel.on_shards(partial(_collapsed, projection, contrast, panel.source.tile_rows))
    summaries, held = engine.expand_beside("matches", task, indexes, values, home.beside(numbers, panel.bare.indexes))
    gram, (squares, weighted), movers, matches = engine.total(summaries)
    indexes = joined(itemgetter(0), held)
    space = Space.of(home, firm.count, indexes)
    rows = space.reduce("firm-rows", _counted, held)[1]
    of_matches = replace(
        panel,
        source=replace(panel.source, values=joined(itemgetter(1), held)),
        design=replace(panel.design, names=("mean", "residual"), products=None),
        indexes=indexes,
        sample=replace(panel.sample, rows=matches),
        blocks=(Block(firm.key, 0, firm.count, firm.count),),
        space=space,
    )
    covariance = (gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / size) / (size - 1)
    return Collapsed(of_matches, rows, gram[0, -1] / size, covariance, squares - weighted / size, movers)


def _require_separable(partialled: Partialled) -> None:
    """What is taken off the outcome must be known up to a constant, or it could take any share from the two effects.

    A control that those two absorb by themselves is no such case: it is dropped, and its part stays in them.
    """
    within, vanishing, dropped = partialled.basis.within, partialled.vanishing, partialled.dropped
    panel, known, others = within.panel, within.projection.effects, vanishing.copy()
    others[dropped, range(len(dropped))] = 0.0
    taken = panel.space.zeros(len(dropped)) if known is None else known @ vanishing
    columns = np.c_[np.zeros(len(vanishing)), vanishing, others]
    low, high = np.split(
        np.array(panel.reduce("ranges", partial(_ranges, columns, partialled.redundancy().beside(taken, taken)))),
        2,
        axis=1,
    )
    varies = high.max(axis=0) - low.min(axis=0) > UNDETERMINED * np.r_[1.0, partialled.sizes, partialled.sizes]
    worker, firm, *further = (effect.label for effect in panel.model.effects)
    for at in np.flatnonzero(np.r_[varies[0], varies[1:].reshape(2, -1).all(axis=0)]):
        what = (
            f"the control {panel.design.names[dropped[at - 1]]!r}, with other terms," if at else " and ".join(further)
        )
        raise DataError(
            f"The effects of {what} cannot be told from those of {worker} and {firm}, so the split of the variance is "
            "arbitrary. That is so of age beside year, and of an effect that is constant within a worker or a firm. "
            "Remove one, or write age as a polynomial with no linear term, such as I((age - 40) ** 2)."
        )


def _ranges(columns: Host, effects: ByLevel, shard: Shard) -> list[Host]:
    """For each tile, the least and then the greatest of some combinations of the columns, less the further effects."""
    xp, own, found = shard.backend.xp, effects.on(shard), []
    for tile in shard.tiles():
        rows, crossing = tile.values @ xp.asarray(columns), tile.layout.crossing
        for at in range(1, crossing.shape[1]):
            rows -= xp.take(own, crossing[:, at], axis=0)
        found.append(shard.backend.to_host(xp.concatenate([rows.min(axis=0), rows.max(axis=0)])))
    return found


def _collapsed(
    projection: Projection, contrast: Host, tile_rows: int, shard: Shard, numbers: Host
) -> tuple[tuple[Host, Host, int, int], tuple[Index, Values, LevelSums]]:
    backend, xp, kernels, index = shard.backend, shard.backend.xp, shard.backend.kernels, shard.index
    layout, matches, rest = index.layout, Matches.of(backend, index), partial_residuals(projection, contrast, shard)
    residuals = kernels.demean(rest, xp.zeros(1), layout, None)[:, 0]
    firm = projection.on(shard)[1][:, 0][layout.crossing[:, 0]]  # type: ignore[index]
    columns = xp.stack([xp.ones(index.size), rest[:, 0] - residuals, firm, rest[:, 0] + firm], axis=1)

    sizes, counts = 1.0 * (layout.offsets[1:] - layout.offsets[:-1]), matches.offsets[1:] - matches.offsets[:-1]
    squares = kernels.run_sums(xp.square(residuals).reshape(-1, 1), None, layout.offsets)[:, 0]
    noise = squares * (counts == 1) / xp.maximum(sizes - 1, 1.0)
    stayers = backend.to_host(xp.stack([noise.sum(), noise @ sizes]))

    movers, weights = xp.flatnonzero(counts > 1), 1.0 * (matches.ends[1:] - matches.ends[:-1])
    own = xp.flatnonzero(kernels.look_up(counts > 1, kernels.run_codes(matches.offsets, len(weights))))
    sums = kernels.run_sums(
        kernels.take(xp.stack([columns[:, 3], residuals], axis=1), matches.order), None, matches.ends
    )
    means = xp.take(sums, own, axis=0) / weights[own][:, None]
    offsets, rows = (
        xp.concatenate([xp.zeros(1, "int64"), xp.cumsum(counts[movers])]),
        rows_on_levels(backend, 0, index)[1].sums,
    )
    held = xp.flatnonzero(rows[:, 0])
    levels = xp.asarray(numbers[backend.to_host(index.levels[held])].astype(np.int64))
    codes = (xp.cumsum(rows[:, 0] > 0, dtype="int32") - 1)[matches.firms[own]].reshape(-1, 1)
    layout, cuts = lay_out(backend, offsets, xp.zeros(len(movers), "bool"), weights[own], codes, tile_rows)
    kept = (
        Index(layout, levels, None, cuts, backend.tables.take(index.local_levels, movers), {}, {}),
        Values((means,), ((0, 0, 2),)),
        LevelSums(levels, rows[held], backend),
    )
    return (backend.to_host(kernels.gram(columns, None)), stayers, len(movers), len(own)), kept


def _counted(kept: tuple[Index, Values, LevelSums]) -> tuple[None, LevelSums]:
    return None, kept[2]
