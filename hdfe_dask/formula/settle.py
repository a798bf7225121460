"""Replaces what depends on all rows (means, quantiles, knots) by its value on the whole data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula.bases import orthogonal_polynomials
from hdfe_dask.formula.nodes import Apply, Basis, Constant, Exact, Node, Whole
from hdfe_dask.reduce.summaries import merge_all

Pass = Callable[[Node, Callable[[Host, Host], Any]], Any]
"""Merges, over all batches, a summary of an expression's finite values and of how many rows each stands for."""

_FEW_RANKS = 16
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Moments:
    """Count, mean and centred sum of squares (merged as by Chan, Golub and LeVeque), and the range."""

    count: int
    mean: float
    squares: float
    low: float
    high: float

    @staticmethod
    def of(values: Host, counts: Host) -> Moments:
        if not len(values):
            return Moments(0, 0.0, 0.0, np.inf, -np.inf)
        mean = float(np.average(values, weights=counts))
        squares = float((counts * (values - mean) ** 2).sum())
        return Moments(int(counts.sum()), mean, squares, float(values.min()), float(values.max()))

    @staticmethod
    def merge(parts: list[Moments]) -> Moments:
        count = sum(part.count for part in parts)
        mean = sum(part.mean * part.count for part in parts) / max(count, 1)
        squares = sum(part.squares + part.count * (part.mean - mean) ** 2 for part in parts)
        return Moments(count, mean, squares, min(part.low for part in parts), max(part.high for part in parts))


def summary_of(batches: Iterable[tuple[Host, Host | None]], summarise: Callable[[Host, Host], Any]) -> Any:
    """A `Pass` over one part's batches of values, each with its frequency weights if there are any."""
    found = summarise(np.empty(0), np.empty(0))
    for values, counts in batches:
        rows = np.ones(len(values)) if counts is None else counts
        kept = np.isfinite(values) & np.isfinite(rows) & (rows > 0)
        found = merge_all([found, summarise(values[kept], rows[kept])])
    return found


class Settler:
    def __init__(self, over_rows: Pass) -> None:
        self._over_rows = over_rows
        self._moments: dict[Node, Moments] = {}

    def settle(self, node: Node, name: str) -> Node:
        if isinstance(node, Apply):
            return Apply(node.function, tuple(self.settle(argument, name) for argument in node.arguments))
        if isinstance(node, Exact):
            return Exact(self.settle(node.argument, name))
        if isinstance(node, Whole):
            return Constant(self._statistic(node, self.settle(node.argument, name), name))
        if isinstance(node, Basis):
            argument, options = self.settle(node.argument, name), dict(node.options)
            if node.function != "poly":
                options = self._knots(node.function, argument, options, name)
            elif not options["raw"]:
                options |= self._recurrence(argument, options["degree"], name)
            return Basis(node.function, argument, tuple(options.items()))
        return node

    def _moments_of(self, node: Node, name: str) -> Moments:
        if node not in self._moments:
            self._moments[node] = self._over_rows(node, Moments.of)
        if not self._moments[node].count:
            raise DataError(f"No rows are left: {name!r} is missing or infinite in all of them.")
        return self._moments[node]

    def _statistic(self, whole: Whole, argument: Node, name: str) -> float:
        found = self._moments_of(argument, name)
        if whole.statistic == "quantile":
            return self._quantiles(argument, [whole.parameter], found.count)[0]
        degrees = found.count - whole.parameter or np.nan
        return {
            "mean": found.mean,
            "sum": found.mean * found.count,
            "min": found.low,
            "max": found.high,
            "var": found.squares / degrees,
            "mean_square": (found.squares + found.count * found.mean**2) / degrees,
        }[whole.statistic]

    def _recurrence(self, argument: Node, degree: int, name: str) -> dict[str, tuple[float, ...]]:
        """Stieltjes' procedure: each pass gives the next polynomial's norm and centre."""
        found = self._moments_of(argument, name)
        centres, norms = (found.mean,), (float(found.count),)
        for k in range(1, degree + 1):
            norm, moment = self._over_rows(argument, partial(_polynomial_sums, centres, norms, k))
            if not norm > 1e-20 * norms[-1] * found.squares / found.count:
                raise DataError(f"{name!r} needs more than {degree} distinct values. Lower its degree.")
            centres, norms = (*centres, found.mean + moment / norm), (*norms, norm)  # type: ignore[assignment]
        return {"centres": centres, "norms": norms}

    def _knots(self, function: str, argument: Node, options: dict[str, Any], name: str) -> dict[str, Any]:
        found = self._moments_of(argument, name)
        given = {key: value for key, value in options.items() if value is not None}
        options = {"lower_bound": found.low, "upper_bound": found.high} | given
        if "constraints" in options or (function != "bs" and "df" in options):
            raise FormulaError(f"{name!r} needs explicit knots=[…] and no constraints. bs() can place its own knots.")
        if "df" not in options:
            return options
        if "knots" in options or options["lower_bound"] > found.low or options["upper_bound"] < found.high:
            raise FormulaError(
                f"{name!r} cannot combine df with knots, or with bounds inside the data. Give knots alone."
            )
        count = options.pop("df") - options.get("degree", 3) - bool(options.get("include_intercept"))
        if count < 0 or count != int(count):
            raise FormulaError(f"In {name!r}, df must be a whole number no less than the degree. Raise it.")
        return options | {
            "knots": tuple(self._quantiles(argument, np.linspace(0, 1, int(count) + 2)[1:-1], found.count))
        }

    def _quantiles(self, argument: Node, probabilities: Sequence[float] | Host, count: int) -> list[float]:
        """Exact, with NumPy's interpolation. Each pass settles some bits of the order statistics."""
        positions = np.asarray(probabilities, float) * (count - 1)
        ranks = np.r_[np.floor(positions), np.ceil(positions)].astype(np.int64)
        prefixes = np.zeros(len(ranks), np.uint64)
        bits = 16 if len(ranks) <= _FEW_RANKS else 8
        for shift in range(64 - bits, -1, -bits) if len(ranks) else ():
            distinct, places = np.unique(prefixes, return_inverse=True)
            below = np.cumsum(self._over_rows(argument, partial(_digit_counts, distinct, shift, bits)), axis=1)[places]
            digits = (below <= ranks[:, None]).sum(axis=1)
            ranks = ranks - np.where(digits > 0, below[np.arange(len(ranks)), digits - 1], 0)
            prefixes = (prefixes << np.uint64(bits)) | digits.astype(np.uint64)
        low, high = np.where(prefixes & _SIGN, prefixes ^ _SIGN, ~prefixes).view(np.float64).reshape(2, -1)
        return [float(value) for value in low + (high - low) * (positions - np.floor(positions))]


def _polynomial_sums(centres: tuple[float, ...], norms: tuple[float, ...], degree: int, x: Host, counts: Host) -> Host:
    squares = counts * orthogonal_polynomials(x, centres, norms, degree)[-1] ** 2
    return np.array([squares.sum(), ((x - centres[0]) * squares).sum()])


def _digit_counts(prefixes: Host, shift: int, bits: int, values: Host, counts: Host) -> Host:
    """For each sorted prefix, how often each next digit occurs in the values' order-preserving bit patterns."""
    patterns = values.view(np.uint64)
    words = np.where(patterns & _SIGN, ~patterns, patterns | _SIGN) >> np.uint64(shift)
    heads, digits = words >> np.uint64(bits), (words & np.uint64((1 << bits) - 1)).astype(np.int64)
    places = np.minimum(np.searchsorted(prefixes, heads), len(prefixes) - 1)
    found = np.bincount((places << bits) + digits, counts * (prefixes[places] == heads), len(prefixes) << bits)
    return found.astype(np.int64).reshape(len(prefixes), -1)
