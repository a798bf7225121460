"""The first stages and the diagnostic tests of an instrumental-variables fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from hdfe_dask.backend import Array
from hdfe_dask.estimators.linear.least_squares import Solution, transformed
from hdfe_dask.fitting.collinearity import Basis
from hdfe_dask.formula.design import Roles
from hdfe_dask.inference.meat import Regressors, Scores
from hdfe_dask.inference.options import Corrections, Vcov, ssc
from hdfe_dask.inference.sandwich import classical, count_parameters, meat_of
from hdfe_dask.partitioning.panel import Sample
from hdfe_dask.results.reduced_form import ENDINGS, ReducedForm
from hdfe_dask.shard import Rows, Shard, Tile


def first_stages(basis: Basis) -> list[Basis]:
    """The regression of each endogenous regressor on all the instruments."""

    def stage(roles: Roles, outcome: int) -> Roles:
        first = int(basis.within.panel.model.has_constant)
        columns = *roles.exogenous[:first], *roles.instruments, *roles.exogenous[first:]
        return Roles(columns, (), (), outcome, coded=roles.coded)

    return [replace(basis, roles=stage(basis.roles, at), kept=stage(basis.kept, at)) for at in basis.kept.endogenous]


def diagnostics(solution: Solution) -> dict[str, float]:
    """The Wu-Hausman F and Sargan's N R², both for iid errors as in fixest. Sargan's needs a spare instrument."""
    basis, kept = solution.basis, solution.basis.kept
    sample, count = basis.within.panel.sample, len(kept.exogenous) + len(kept.instruments)
    columns = [*kept.exogenous, *kept.instruments, *kept.endogenous, kept.outcome]
    factor = basis.moments.triangle(columns)

    endogenous = factor[:, count:-1]
    controls = endogenous * (np.arange(len(factor)) >= count)[:, None]  # the first stages' residuals
    design = np.c_[factor[:, : len(kept.exogenous)], endogenous, controls]
    norms = np.linalg.norm(np.c_[factor[:, : len(kept.exogenous)], endogenous, endogenous], axis=0)
    (plain, size), (augmented, rank) = (
        _residual(design[:, :end] / norms[:end], factor[:, -1]) for end in (len(solution.columns), None)
    )
    degrees = sample.nobs - count_parameters(rank, sample)
    hausman = (
        max(plain - augmented, 0.0) / (rank - size) / (augmented / degrees)
        if rank > size and degrees > 0 < augmented
        else np.nan
    )

    spare = len(kept.instruments) - len(kept.endogenous)
    explained = float(np.sum((factor[:count] @ solution.contrast[columns]) ** 2))
    sargan = sample.nobs * explained / solution.rss if spare and solution.rss else np.nan
    return {
        "wu_hausman": hausman,
        "wu_hausman_pvalue": float(special.fdtrc(rank - size, degrees, hausman)),
        "sargan": sargan,
        "sargan_pvalue": float(special.chdtrc(spare, sargan)),
    }


def reduced_form(solution: Solution, vcov: Vcov, instruments: Regressors) -> ReducedForm:
    """One pass gives the joint covariance that all the robust tests need. Under CR2 and CRV3 it is that of CRV1."""
    basis, kept, panel = solution.basis, solution.basis.kept, solution.basis.within.panel
    own, count, size = len(kept.exogenous), len(kept.exogenous) + len(kept.instruments), len(kept.endogenous)
    columns = [*kept.exogenous, *kept.instruments, *kept.endogenous, kept.outcome]
    factor, contrast = basis.moments.triangle(columns), solution.contrast[columns]

    # The canonical correlations, from the strongest. The last directions explain no regressor.
    scale = np.linalg.qr(factor[own:, count:-1], mode="r")
    turn, _, right = np.linalg.svd(solve_triangular(scale, factor[own:count, count:-1].T, "T").T)
    centre, pair = -float(contrast[count]) if size == 1 else 0.0, np.zeros((len(columns), 2))
    pair[count:, 0], pair[count:-1, 1] = (
        [*[-centre] * size, 1.0],
        solve_triangular(scale, right[-1]) if size > 1 else 1.0,
    )
    explained, left = np.split(factor @ pair, [count])
    found = ReducedForm(
        size,
        count,
        centre,
        explained[own:].T @ turn,
        left.T @ left / (panel.sample.nobs - 1),
        turn.T[size:] @ factor[own:count] @ contrast,
        solution.rss / panel.sample.nobs,
    )
    if vcov.kind == "iid":
        return with_iid_errors(found, panel.sample, vcov.corrections)
    residuals, excluded = -solution.instruments @ explained, count - own
    residuals[columns] += pair
    needed = np.c_[solution.instruments[:, own:] @ turn, residuals, solution.contrast]
    rows = partial(_scores, partial(transformed, basis.within.projection, needed), size)
    scores = Scores(rows, np.eye(3 * excluded - size + 1)[-1])
    meat = meat_of(panel, scores, replace(vcov, kind="CRV1") if vcov.clusters else vcov, instruments, count)
    both, spare = slice(2 * excluded), slice(2 * excluded, -1)
    return replace(
        found,
        covariance=meat.adjusted[both, both],
        spare_covariance=meat.plain[spare, spare],
        degrees=meat.description.df,
    )


def with_iid_errors(found: ReducedForm, sample: Sample, corrections: Corrections) -> ReducedForm:
    if sample.nobs <= count_parameters(found.regressors, sample):
        return replace(found, covariance=None)
    variance, identity = (
        classical(sample, found.residuals, corrections, found.regressors),
        np.eye(found.fitted.shape[1]),
    )
    return replace(
        found,
        covariance=np.kron(variance.matrix, identity),
        spare_covariance=found.error_variance * np.eye(len(found.spare)),
        degrees=variance.description.df,
    )


def robust_tests(found: ReducedForm, sample: Sample) -> dict[str, float]:
    """The entries of ``stats`` that `iv_diagnostics` shows."""
    tests = {"cragg_donald": with_iid_errors(found, sample, ssc()).rank_test(), "kleibergen_paap": found.rank_test()}
    tests |= {"anderson_rubin": found.anderson_rubin(), **({"hansen_j": found.hansen()} if len(found.spare) else {})}
    return {name + end: own for name, test in tests.items() for end, own in zip(ENDINGS, test, strict=True)}


def _scores(rows: Rows, endogenous: int, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    """From [Z, u, v, e]: Z u, Z v, the spare instruments times e, and 1."""
    xp = shard.backend.xp
    for tile, own in rows(shard):
        z, u, v, e = own[:, :-3], own[:, -3:-2], own[:, -2:-1], own[:, -1:]
        yield tile, xp.concatenate([z * u, z * v, z[:, endogenous:] * e, xp.ones((len(own), 1))], axis=1)


def _residual(design: np.ndarray, outcome: np.ndarray) -> tuple[float, int]:
    coefficients, _, rank, _ = np.linalg.lstsq(design, outcome, rcond=1e-9)
    return float(np.sum((outcome - design @ coefficients) ** 2)), int(rank)
