"""Smooth functions of means, with their values when each row is left out in turn."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.compile import Variable, column_variable, compile_variables
from hdfe_dask.formula.context import Constants
from hdfe_dask.formula.model import INTERCEPT
from hdfe_dask.formula.parse import Formula, Term, parse_formula, split

Values = Callable[[Backend, Array], Array]
"""From (subsamples, n, K) columns to (subsamples, 1 + n, m): the statistic on all rows, and then without each."""


@dataclass(frozen=True)
class Statistic:
    """A statistic for `subsample_jackknife`.

    Args:
        moments: expressions of columns, such as ``["x", "x * y"]``.
        function: takes their means, as one argument each or as one sequence, and gives a number or several.
        name: what the result calls it.
    """

    moments: Sequence[str]
    function: Callable[..., Any]
    _: KW_ONLY
    name: str = "statistic"


def interpret(statistic: Any, constants: Constants) -> tuple[Formula, str | None, Values]:
    """A formula of the columns needed, the statistic's name (None for a regression), and its values."""
    if isinstance(statistic, Statistic):
        moments = statistic.moments
        texts = [moments] if isinstance(moments, str) else moments
        return _formula(texts, constants), statistic.name, partial(_written, statistic.function)
    if (
        isinstance(statistic, str)
        and len(split(statistic, "~")) > 1
        and not re.match(r"\s*(mean|sd|kurtosis|corr)\(", statistic)
    ):
        formula = parse_formula(statistic, constants)
        formula.refuse_staggered("A subsample")
        if formula.effects or formula.endogenous:
            raise FormulaError(
                "A subsample is too small for fixed effects or instruments. Write 'y ~ x1 + x2', or use feols."
            )
        return formula, None, _regression
    found = re.fullmatch(r"\s*(mean|sd|kurtosis|corr)\((.*)\)\s*", statistic) if isinstance(statistic, str) else None
    if found is None or len(arguments := split(found[2], ",")) != 1 + (found[1] == "corr"):
        raise FormulaError(
            f"The statistic {statistic!r} is not known. Write 'mean(x)', 'sd(x)', 'kurtosis(x)', 'corr(x, y)' or 'y ~ "
            "x', or pass a Statistic."
        )
    return _formula(arguments, constants), statistic.strip(), partial(_built_in, found[1])


def _formula(texts: Sequence[Any], constants: Constants) -> Formula:
    if (
        not isinstance(texts, Sequence)
        or not texts
        or not all(isinstance(text, str) and text.strip() for text in texts)
    ):
        raise FormulaError("A statistic needs a list of expressions of columns, such as ['x', 'x * y'].")
    nodes = [
        (column_variable(text) if text.isidentifier() else compile_variables(f"I({text})", constants)[0]).node
        for text in texts
    ]
    terms = tuple(
        Term((Variable(f"{text} ({at + 1})", node),)) for at, (text, node) in enumerate(zip(texts, nodes, strict=True))
    )
    return Formula("", INTERCEPT, terms, False, ())


def _means(xp: Any, column: Array) -> Array:
    """(subsamples, 1 + n) the mean, and then the mean without each row."""
    mean = column.sum(axis=1)[:, None] / column.shape[1]
    return xp.concatenate([mean, mean - (column - mean) / (column.shape[1] - 1)], axis=1)


def _built_in(name: str, backend: Backend, values: Array) -> Array:
    xp, means = backend.xp, partial(_means, backend.xp)
    if name == "mean":
        return means(values[:, :, 0])[:, :, None]
    # Moments are taken about a value of the subsample, so a large mean costs no digits and a constant gives zero.
    centred = values - xp.sort(values, axis=1)[:, values.shape[1] // 2][:, None]
    x, y = centred[:, :, 0], centred[:, :, int(name == "corr")]
    mean, square = means(x), means(x * x)
    variance = _without_rounding(xp, square - mean**2, square[:, :1])
    if name == "sd":
        found = xp.sqrt(variance)
    elif name == "kurtosis":
        found = (means(x**4) - 4 * means(x**3) * mean + 6 * square * mean**2 - 3 * mean**4) / variance**2
    else:
        other = _without_rounding(xp, means(y * y) - means(y) ** 2, means(y * y)[:, :1])
        found = (means(x * y) - mean * means(y)) / xp.sqrt(variance * other)
    return found[:, :, None]


def _without_rounding(xp: Any, variance: Array, scale: Array) -> Array:
    return xp.where(variance > 1e-14 * scale, variance, 0.0)


def _regression(backend: Backend, values: Array) -> Array:
    """The last column on the others, by Gram-Schmidt. Leaving out row i moves β by −(X′X)⁻¹ xᵢ eᵢ / (1 − hᵢ)."""
    xp, size = backend.xp, values.shape[2] - 1
    basis, inverse = values.copy(), xp.zeros((len(values), size + 1, size + 1))
    for a in range(size + 1):
        inverse[:, a, a], before = 1.0, (basis[:, :, a] ** 2).sum(axis=1)
        for _ in range(2 * bool(a)):
            shares = (basis[:, :, :a] * basis[:, :, a : a + 1]).sum(axis=1)[:, :, None]
            basis[:, :, a] = basis[:, :, a] - (basis[:, :, :a] @ shares)[:, :, 0]
            inverse[:, :, a] = inverse[:, :, a] - (inverse[:, :, :a] @ shares)[:, :, 0]
        if a < size:
            left = (basis[:, :, a] ** 2).sum(axis=1)
            norm = xp.sqrt(xp.where(left > 1e-26 * before, left, np.nan))[:, None]
            basis[:, :, a], inverse[:, :, a] = basis[:, :, a] / norm, inverse[:, :, a] / norm
    spare, beta = 1 - (basis[:, :, :size] ** 2).sum(axis=2), -inverse[:, None, :size, size]
    pull = basis[:, :, size] / xp.where(spare > 1e-10, spare, np.nan)
    return xp.concatenate(
        [beta, beta - basis[:, :, :size] @ inverse[:, :size, :size].swapaxes(1, 2) * pull[:, :, None]], axis=1
    )


def _takes_one_array(function: Callable[..., Any], count: int) -> bool:
    """Whether it takes the ``count`` means as one array, and not as an argument each."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    if any(own.kind == own.VAR_POSITIONAL for own in parameters):
        return False
    defaults = [own.default is not own.empty for own in parameters if own.kind <= own.POSITIONAL_OR_KEYWORD]
    if defaults.count(False) <= 1 < count <= len(defaults):
        raise FormulaError(
            "The statistic's function has default arguments, so it could take an argument for each mean or one array "
            "of them all. Wrap it in a lambda without defaults."
        )
    return defaults.count(False) <= 1


def _written(function: Callable[..., Any], backend: Backend, values: Array) -> Array:
    """The user's function runs on the host: on all means at once if that gives what it gives for each."""
    means = np.array(
        [backend.to_host(_means(backend.xp, values[:, :, at])).ravel() for at in range(values.shape[2] - 1)]
    )
    takes_one = _takes_one_array(function, len(means))

    def call(given: Host) -> Host:
        return np.asarray(function(given) if takes_one else function(*given), float)

    def each(columns: Host) -> Host:
        try:
            return np.array([call(column).ravel() for column in columns.T])
        except (ArithmeticError, ValueError):
            return np.full((columns.shape[1], 1), np.nan)
        except (TypeError, IndexError) as error:
            raise FormulaError(
                f"The statistic's function fails on {len(means)} means: {error}. It must take an argument for each "
                "moment, or one array of them all: write it with NumPy's functions rather than math's."
            ) from error

    tried = np.linspace(0, means.shape[1] - 1, 7).astype(int)
    try:
        found = call(means).reshape(-1, means.shape[1]).T
        is_same = found[tried].shape == (wanted := each(means[:, tried])).shape and np.allclose(
            found[tried], wanted, 1e-12, 0, True
        )
    except (TypeError, ValueError, IndexError):
        is_same = False
    return backend.xp.asarray((found if is_same else each(means)).reshape(len(values), values.shape[1] + 1, -1))
