"""The first stages and the diagnostic tests of an instrumental-variables fit."""

from dataclasses import replace

import numpy as np
from scipy import special

from hdfe_dask.estimators.linear.least_squares import Solution
from hdfe_dask.fitting.collinearity import Basis
from hdfe_dask.formula.design import Roles
from hdfe_dask.inference.sandwich import count_parameters


def first_stages(basis: Basis) -> list[Basis]:
    """The regression of each endogenous regressor on all the instruments."""

    def stage(roles: Roles, outcome: int) -> Roles:
        first = int(basis.within.panel.model.has_constant)
        return Roles((*roles.exogenous[:first], *roles.instruments, *roles.exogenous[first:]), (), (), outcome)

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


def _residual(design: np.ndarray, outcome: np.ndarray) -> tuple[float, int]:
    coefficients, _, rank, _ = np.linalg.lstsq(design, outcome, rcond=1e-9)
    return float(np.sum((outcome - design @ coefficients) ** 2)), int(rank)
