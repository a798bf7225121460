"""What the cluster jackknife of any estimator needs: the sample less each cluster, and the variance of the refits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hdfe_dask.backend import Backend, Host, Key
from hdfe_dask.errors import DataError, listed
from hdfe_dask.fitting.collinearity import Basis
from hdfe_dask.inference.leave_out import Moves
from hdfe_dask.inference.meat import distinct_levels, grouping
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, describe, require_clusters
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.engine import Held
from hdfe_dask.reduce.summaries import Triangle
from hdfe_dask.shard import Index

_MOST_REFITS = 2000


def jackknife_variance(moves: Moves, names: Sequence[str], vcov: Vcov) -> Variance:
    (outer, count, lost), (cluster,) = moves, vcov.clusters
    require_clusters({cluster.label: count})
    matrix, notes = (count - 1) / count * (outer.factor.T @ outer.factor), []
    if lost.any():
        matrix[lost > 0] = matrix[:, lost > 0] = np.nan
        shown = listed(np.array(names)[lost > 0].tolist())
        notes.append(f"These have no CRV3 error, because they cannot be estimated without some one cluster: {shown}.")
    description = describe("CRV3", {cluster.label: count}, count - 1, vcov.corrections)
    return Variance(matrix, count - 1, description, tuple(notes), (outer.factor.T, np.eye(len(outer.factor))))


def variance_of_refits(fits: Sequence[Host], whole: Host, names: Sequence[str], vcov: Vcov) -> Variance:
    """From the estimates without each cluster, which are NaN where there are none."""
    moves = np.array(fits) - whole
    return jackknife_variance(
        (Triangle.merge([Triangle(np.nan_to_num(moves))]), len(moves), np.isnan(moves).any(axis=0)), names, vcov
    )


def without_each(panel: Panel, key: Key, why: str) -> Iterator[Held[Index]]:
    """The indexes, without slopes, of the sample less each cluster in turn."""
    panel, engine = panel.plain or panel, panel.engine
    levels = distinct_levels(panel, key)
    require_clusters({"^".join(key): len(levels)})
    if len(levels) > _MOST_REFITS:
        raise DataError(
            f"CRV3 would need {len(levels):,} fits, one without each cluster, because {why}. "
            f"The limit is {_MOST_REFITS:,}. Cluster more coarsely, or use CRV1."
        )
    dictionary = Dictionary.of(levels)[0]
    for number, hashed in enumerate(dictionary.hashes):
        engine.tracker.portion(number, len(levels))
        without = partial(_without, panel.backend, panel.local, key, dictionary.seed, hashed, panel.source.tile_rows)
        yield engine.transform("leave-out", without, panel.indexes)


def comparable(basis: Basis, coefficients: Host, columns: list[int]) -> Host:
    """A subsample's coefficients of some columns, with NaN for those that mean something else there, or nothing."""
    panel, moments, kept = basis.within.panel, basis.moments, list(basis.kept.exogenous)
    values = np.full(panel.design.width, np.nan)
    values[kept] = coefficients
    for column in set(columns) - set(kept):
        loadings = np.linalg.lstsq(moments.factor[:, kept], moments.factor[:, column])[0]
        if panel.model.has_constant:
            loadings[0] += moments.mean[column] - moments.mean[kept] @ loadings
        parts = np.abs(loadings) * np.linalg.norm(moments.factor[:, kept], axis=0)
        values[
            np.array(kept, int)[
                parts > 1e-7 * moments.spread[column] + 10 * moments.floor[column] + 1e-12 * (moments.mean[column] == 0)
            ]
        ] = np.nan
    return values[columns]


def _without(
    backend: Backend, local: Key | None, key: Key, seed: int, hashed: np.uint64, tile_rows: int, index: Index
) -> Index:
    found = grouping(backend, index, local, key)
    return restrict(backend, index, (backend.tables.hash(found.levels, seed) != hashed)[found.codes], tile_rows)
