"""The covariance of estimates, with fixest's small-sample conventions."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import Host, Key
from hdfe_dask.errors import DataError
from hdfe_dask.inference.inflated import inflated_meat
from hdfe_dask.inference.meat import Regressors, Scores, cluster_meats, row_meat
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.inference.options import Corrections, Serial, Spatial, Vcov
from hdfe_dask.inference.serial import serial_meat
from hdfe_dask.inference.spatial import spatial_meat
from hdfe_dask.partitioning.panel import Panel, Sample
from hdfe_dask.results.record import Record


@dataclass(frozen=True)
class Variance:
    """A covariance matrix, the degrees of freedom of its t tests, and what the fit reports of it.

    Unless it is iid or was repaired, it is a multiple of bread @ meat @ bread′ for its ``parts``.
    """

    matrix: Host
    degrees: float | Host
    description: Record
    notes: tuple[str, ...] = ()
    parts: tuple[Host, Host] | None = None
    shape_error: float = np.nan

    def with_shape_apart(self) -> Variance:
        """Where the last parameter is no coefficient, but a negative binomial's θ."""
        parts = self.parts and (self.parts[0][:-1], self.parts[1])
        return replace(self, matrix=self.matrix[:-1, :-1].copy(), parts=parts, shape_error=self.matrix[-1, -1] ** 0.5)


def count_parameters(regressors: int, sample: Sample, nested: Collection[Key] = ()) -> int:
    """K = regressors + Σ levels − (effects − 1), where a nested effect counts 1 and a slope always its levels."""
    levels = sum(1 if key in nested else count for key, count in sample.levels.items())
    return regressors + levels + sample.slopes - max(len(sample.levels) - 1, 0)


def classical(sample: Sample, unadjusted: Host, corrections: Corrections, regressors: int | None = None) -> Variance:
    """``unadjusted`` × (N − 1)/(N − K). By default it has a row for each of the ``regressors``."""
    degrees = _residual_degrees(sample, len(unadjusted) if regressors is None else regressors, corrections)
    factor = (sample.nobs - 1) / degrees if corrections.k_adj else 1.0
    return Variance(factor * unadjusted, degrees, describe("iid", {}, degrees, corrections))


@dataclass(frozen=True)
class Meat:
    """The covariance of the scores' sum: ``plain``, and ``adjusted`` by all the small-sample factors.

    ``doubt`` names the variance if it need not be positive semidefinite.
    """

    plain: Host
    adjusted: Host
    description: Record
    doubt: str | None = None

    def around(self, bread: Host) -> Variance:
        """bread @ meat @ bread′, where ``bread`` is (coefficients, columns of the scores)."""
        matrix, notes = _between(bread, self.adjusted), list[str]()
        # Within units, a long lag only comes nearer to clustering by unit.
        if self.description.get("lag", 0) >= self.description.get("periods", np.inf) and not self.description.panel_id:
            notes.append("The lag is no less than the number of periods, which makes the errors too small. Shorten it.")
        if (noise := self.description.get("simulation_error", 0)) > 0.01:
            notes.append(f"Random leverages leave some errors uncertain by {noise:.0%}. Raise 'draws' in vcov_kwargs.")
        parts: tuple[Host, Host] | None = bread, self.adjusted
        if self.doubt and _is_indefinite(matrix):
            parts, (values, vectors) = None, np.linalg.eigh(matrix)
            before, matrix = matrix.diagonal(), (vectors * np.maximum(values, 0.0)) @ vectors.T
            notes.append(
                f"The {self.doubt} variance was not positive semidefinite; its negative eigenvalues were set to zero. "
                + _moved(before, matrix.diagonal())
            )
        np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0.0))
        return Variance(matrix, self.description.df, self.description, tuple(notes), parts)


def sandwich(
    panel: Panel, bread: Host, scores: Scores, vcov: Vcov, regressors: Regressors | None, count: int | None = None
) -> Variance:
    """Any variance but iid, CR2 and CRV3. By default the bread has a row for each of the ``count`` regressors."""
    return meat_of(panel, scores, vcov, regressors, len(bread) if count is None else count, bread).around(bread)


def meat_of(
    panel: Panel, scores: Scores, vcov: Vcov, regressors: Regressors | None, count: int, bread: Host | None = None
) -> Meat:
    """Only leverages need the ``regressors``; and a series that chooses its lag, which needs the ``bread`` too."""
    if vcov.clusters:
        return _clustered(panel, scores, vcov, count)
    sample, corrections, details = panel.sample, vcov.corrections, vcov.details
    degrees = _residual_degrees(sample, count, corrections)
    factor, said = sample.nobs / degrees if corrections.k_adj else 1.0, dict[str, Any]()
    if isinstance(details, Serial):
        natural = partial(_natural, panel, regressors, bread)
        meat, periods, lag = serial_meat(panel, scores, details, vcov.kind == "DK", natural)
        factor = (sample.nobs - 1) / degrees if corrections.k_adj else 1.0
        factor, degrees = factor * (periods / (periods - 1) if corrections.G_adj else 1.0), periods - 1
        said = {"time_id": details.time.label, "panel_id": details.unit and details.unit.label}
        said |= {"lag": lag, "periods": periods}
    elif isinstance(details, Spatial):
        meat, points = spatial_meat(panel, scores, details)
        said = vars(details) | {"lat": details.lat.label, "lon": details.lon.label, "points": points}
    elif details is not None:
        assert regressors is not None
        lever = np.empty((0, len(scores.contrast))) if bread is None else bread
        factor, (meat, said) = 1.0, inflated_meat(panel, scores, regressors, 1 + (vcov.kind == "HC3"), details, lever)
    else:
        meat = row_meat(panel, scores)
    description = describe(vcov.kind, {}, degrees, corrections, **said)
    return Meat(meat, factor * meat, description, "Conley" if isinstance(details, Spatial) else None)


def _clustered(panel: Panel, scores: Scores, vcov: Vcov, count: int) -> Meat:
    sample, corrections, terms = panel.sample, vcov.corrections, vcov.terms
    is_judged = corrections.k_fixef == "nonnested"
    nested = nested_effects(panel, [cluster.key for cluster in vcov.clusters]) if is_judged else ()
    meats = cluster_meats(panel, scores, list(terms))
    require_clusters(clusters := {cluster.label: meats[cluster.key][1] for cluster in vcov.clusters})
    fewest, (plain, adjusted) = min(clusters.values()), np.zeros((2, *[len(scores.contrast)] * 2))
    for key, sign in terms.items():
        own = fewest if corrections.G_df == "min" else meats[key][1]
        plain += sign * meats[key][0]
        adjusted += sign * meats[key][0] * (own / (own - 1) if corrections.G_adj else 1.0)
    degrees = _residual_degrees(sample, count, corrections, nested)
    adjusted *= (sample.nobs - 1) / degrees if corrections.k_adj else 1.0
    doubt = "multi-way clustered" if len(terms) > 1 else None
    return Meat(plain, adjusted, describe("CRV1", clusters, fewest - 1, corrections), doubt)


def _natural(panel: Panel, regressors: Regressors | None, bread: Host | None) -> Host:
    """(K, k) from the scores' columns to those of the regressors as given, less any intercept that is not alone."""
    assert regressors is not None and bread is not None
    found = np.linalg.solve(regressors.root.T, np.linalg.solve(regressors.root, bread))
    return found[int(panel.model.has_constant and len(found) > 1) :].T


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


def _moved(before: Host, after: Host) -> str:
    """The repair is fixest's, and depends on the regressors' units."""
    if (before <= 0).any():
        return "Some variances were negative, so the errors now depend on the regressors' units."
    return f"That raised the errors by up to {np.sqrt(after / before).max() - 1:.1%}."


def _is_indefinite(matrix: Host) -> bool:
    """Judged with the diagonal scaled to one, so that units do not matter and rounding does not count."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return bool(len(matrix) and np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -1e-10)


def describe(kind: str, clusters: Mapping[str, int], degrees: float, corrections: Corrections, **more: Any) -> Record:
    return Record(type=kind, clusters=Record(clusters), df=degrees, ssc=Record(vars(corrections)), **more)
