"""The covariance of estimates, with fixest's small-sample conventions."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from hdfe_dask.backend import Host, Key
from hdfe_dask.errors import DataError
from hdfe_dask.inference.meat import Scores, cluster_meats, row_meat
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.partitioning.panel import Panel, Sample
from hdfe_dask.results.record import Record


@dataclass(frozen=True)
class Variance:
    """A covariance matrix, the degrees of freedom of its t tests, and what the fit reports of it.

    Unless it is iid or was repaired, it is a multiple of bread @ meat @ bread′ for its ``parts``.
    """

    matrix: Host
    degrees: float
    description: Record
    notes: tuple[str, ...] = ()
    parts: tuple[Host, Host] | None = None


def count_parameters(regressors: int, sample: Sample, nested: Collection[Key] = ()) -> int:
    """K = regressors + Σ levels − (effects − 1), where a nested effect counts 1 and a slope always its levels."""
    levels = sum(1 if key in nested else count for key, count in sample.levels.items())
    return regressors + levels + sample.slopes - max(len(sample.levels) - 1, 0)


def classical(sample: Sample, unadjusted: Host, corrections: Corrections, regressors: int | None = None) -> Variance:
    """``unadjusted`` × (N − 1)/(N − K). By default it has a row for each of the ``regressors``."""
    degrees = _residual_degrees(sample, len(unadjusted) if regressors is None else regressors, corrections)
    factor = (sample.nobs - 1) / degrees if corrections.k_adj else 1.0
    return Variance(factor * unadjusted, degrees, describe("iid", {}, degrees, corrections))


def sandwich(
    panel: Panel, bread: Host, scores: Scores, vcov: Vcov, nested: Collection[Key], regressors: int | None = None
) -> Variance:
    """bread @ meat @ bread′, where ``bread`` is (coefficients, columns of the scores)."""
    sample, corrections, regressors = panel.sample, vcov.corrections, len(bread) if regressors is None else regressors
    if vcov.kind == "hetero":
        degrees = _residual_degrees(sample, regressors, corrections)
        factor = sample.nobs / degrees if corrections.k_adj else 1.0
        matrix = factor * _between(bread, meat := row_meat(panel, scores))
        return Variance(matrix, degrees, describe("hetero", {}, degrees, corrections), parts=(bread, meat))

    terms = vcov.terms
    meats = cluster_meats(panel, scores, list(terms))
    clusters = {cluster.label: meats[cluster.key][1] for cluster in vcov.clusters}
    fewest = min(clusters.values())
    require_clusters(clusters)
    meat = np.zeros((bread.shape[1], bread.shape[1]))
    for key, sign in terms.items():
        count = fewest if corrections.G_df == "min" else meats[key][1]
        meat += sign * meats[key][0] * (count / (count - 1) if corrections.G_adj else 1.0)
    degrees = _residual_degrees(sample, regressors, corrections, nested if corrections.k_fixef == "nonnested" else ())
    matrix = _between(bread, meat) * ((sample.nobs - 1) / degrees if corrections.k_adj else 1.0)
    notes: tuple[str, ...] = ()
    if len(terms) > 1 and _is_indefinite(matrix):
        values, vectors = np.linalg.eigh(matrix)
        matrix = (vectors * np.maximum(values, 0.0)) @ vectors.T
        notes = (
            "The multi-way clustered variance was not positive semidefinite; "
            "its negative eigenvalues were set to zero.",
        )
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0.0))
    return Variance(
        matrix, fewest - 1, describe("CRV1", clusters, fewest - 1, corrections), notes, None if notes else (bread, meat)
    )


def _residual_degrees(sample: Sample, regressors: int, corrections: Corrections, nested: Collection[Key] = ()) -> int:
    parameters = (
        regressors + sample.slopes if corrections.k_fixef == "none" else count_parameters(regressors, sample, nested)
    )
    if sample.nobs <= parameters:
        raise too_few_rows(sample.nobs, parameters)
    return sample.nobs - parameters


def require_clusters(clusters: Mapping[str, int]) -> None:
    for name in (name for name, count in clusters.items() if count < 2):
        raise DataError(
            f"There is only one cluster of {name!r} in the sample, and clustered errors need at least two. "
            "Cluster on another column, or use vcov='hetero'."
        )


def too_few_rows(nobs: int, parameters: int) -> DataError:
    return DataError(
        f"The model has {parameters:,} parameters, counting regressors and fixed effects, but only {nobs:,} "
        "observations. It needs more rows than that: use fewer regressors or effects."
    )


def _between(bread: Host, meat: Host) -> Host:
    matrix = bread @ meat @ bread.T
    symmetric: Host = (matrix + matrix.T) / 2
    return symmetric


def _is_indefinite(matrix: Host) -> bool:
    """Judged with the diagonal scaled to one, so that units do not matter and rounding does not count."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return bool(len(matrix) and np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -1e-10)


def describe(kind: str, clusters: Mapping[str, int], degrees: float, corrections: Corrections) -> Record:
    return Record(type=kind, clusters=Record(clusters), df=degrees, ssc=Record(vars(corrections)))
