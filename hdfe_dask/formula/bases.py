"""Polynomial and spline bases, evaluated with a state that was settled on all rows."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from hdfe_dask.backend import Array, Backend
from hdfe_dask.errors import DataError

SPLINES = ("bs", "cr", "cs", "cc")


def evaluate(backend: Backend, function: str, x: Array, options: dict[str, Any]) -> list[Array]:
    if function == "poly":
        if options["raw"]:
            return [x**power for power in range(1, options["degree"] + 1)]
        monic = orthogonal_polynomials(x, options["centres"], options["norms"], options["degree"])
        return [column / norm**0.5 for column, norm in zip(monic[1:], options["norms"][1:], strict=True)]
    return [backend.xp.asarray(column) for column in spline(function, backend.to_host(x), options).values()]


def labels(function: str, options: dict[str, Any]) -> list[str]:
    """What follows the variable's name in each column's."""
    if function == "poly":
        first = 0 if options["raw"] else 1  # as formulaic numbers them
        return [f"[{first + k}]" for k in range(options["degree"])]
    return [f"[{name}]" for name in spline(function, np.array([options["lower_bound"]]), options)]


def orthogonal_polynomials(x: Array, centres: tuple[float, ...], norms: tuple[float, ...], degree: int) -> list[Array]:
    """P₀ … P_degree by Pₖ₊₁ = (x − centreₖ) Pₖ − (normₖ / normₖ₋₁) Pₖ₋₁, where normₖ = Σ Pₖ²."""
    columns = [x * 0.0 + 1.0]
    for k in range(degree):
        columns.append((x - centres[k]) * columns[k] - (norms[k] / norms[k - 1] * columns[k - 1] if k else 0.0))
    return columns


def spline(function: str, x: Any, options: dict[str, Any]) -> dict[Any, Any]:
    """formulaic's spline, on the host. With bounds and knots given it learns nothing from the batch."""
    missing = np.isnan(x)
    lower, upper = options["lower_bound"], options["upper_bound"]
    try:
        # The lower bound leads the batch, which then is never empty or wholly out of range.
        columns = TRANSFORMS[function](np.r_[lower, np.where(missing, lower, x)], **options)
    except (ValueError, TypeError) as error:
        raise DataError(f"Cannot evaluate {function}() on the range {lower:g} to {upper:g}: {error}") from None
    return {name: np.where(missing, np.nan, column[1:]) for name, column in dict(columns).items()}
