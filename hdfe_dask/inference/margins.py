"""What each regressor's variable does to the mean outcome of a row, through every column that holds it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.formula.encoder import Numeric
from hdfe_dask.formula.evaluate import Recomputer
from hdfe_dask.formula.nodes import Node
from hdfe_dask.inference.tangents import tangents
from hdfe_dask.inference.targets import Target, Variables
from hdfe_dask.partitioning.panel import Panel

Mean = Callable[[Backend, Array], Array]
"""From (n,) indexes to (3, n) means and their first two derivatives."""


@dataclass(frozen=True)
class Margins:
    """``sources`` says where each input of an expression is stored, and ``coefficients`` is (K,) for the design."""

    targets: Sequence[Target]
    sources: Mapping[Node, int]
    origin: Host
    coefficients: Host
    mean: Mean

    def evaluate(
        self, backend: Backend, values: Array, factors: Mapping[str, Array], eta: Array, weights: Array
    ) -> tuple[Array, Array, Array, Array]:
        """For E targets: the (n, E) effects and their derivatives by η; the (E, K) weighted sum of their derivatives by
        the coefficients, with η held; and (E, K) whether each column moves.
        """
        xp, count, by_factor = backend.xp, len(self.targets), dict[str, _Factor]()
        values = values if all(map(_is_plain, self.targets)) else values + xp.asarray(self.origin)
        effects, slopes = xp.empty((count, len(eta))), xp.empty((count, len(eta)))
        direct, moves = xp.zeros((count, len(self.coefficients))), xp.zeros((count, len(self.coefficients)))
        here = self.mean(backend, eta)
        for at, target in enumerate(self.targets):
            columns, beta = xp.asarray(target.columns), xp.asarray(self.coefficients[target.columns])
            if _is_plain(target):
                if (name := target.factors[0]) not in by_factor:
                    by_factor[name] = _Factor(backend, self, target, factors[name], eta, weights)
                effects[at], slopes[at], direct[at, columns], change = by_factor[name].set_to(target.codes[1])
            elif target.by is None:
                own = target.part.expand(backend, values, factors)
                low, high = (self._set(backend, target, values, factors, side) - own for side in (0, 1))
                below, above, change = (
                    self.mean(backend, eta + low @ beta),
                    self.mean(backend, eta + high @ beta),
                    high - low,
                )
                effects[at], slopes[at] = above[0] - below[0], above[1] - below[1]
                direct[at, columns] = (weights * above[1]) @ high - (weights * below[1]) @ low
            else:
                change = self._derivative(backend, target, target.by, values, factors)
                effects[at], slopes[at] = here[1] * (change @ beta), here[2] * (change @ beta)
                direct[at, columns] = (weights * here[1]) @ change
            moves[at, columns] = xp.ones(len(change)) @ xp.abs(change) != 0
        return effects.T, xp.ascontiguousarray(slopes.T), direct, moves

    def recomputed(
        self, backend: Backend, values: Array, entries: Sequence[Numeric], given: Mapping[Node, float]
    ) -> Array:
        """True stored ``values`` with some variables computed anew from their inputs and the ``given`` parts."""
        xp, out = backend.xp, values.copy() if entries else values
        known = {leaf: values[:, at] for leaf, at in self.sources.items()}
        known |= {node: xp.full(len(values), value, "float64") for node, value in given.items()}
        evaluator = Recomputer(backend, known, len(values))
        for entry in entries:
            for at, column in enumerate(evaluator.columns(entry.variable.node), entry.start):
                out[:, at] = column
        return out

    def _set(self, backend: Backend, target: Target, values: Array, factors: Mapping[str, Array], side: int) -> Array:
        codes = dict.fromkeys(target.factors, backend.xp.full(len(values), target.codes[side], "int32"))
        given = {node: ends[side] for node, ends in target.ends.items()}
        return target.part.expand(
            backend, self.recomputed(backend, values, target.followers, given), {**factors, **codes}
        )

    def _derivative(
        self, backend: Backend, target: Target, by: Node, values: Array, factors: Mapping[str, Array]
    ) -> Array:
        """By the product rule: a column of the design is linear in each variable that it holds."""
        known, change = {leaf: values[:, at] for leaf, at in self.sources.items()}, 0.0
        for entry in target.followers:
            moved, still = values.copy(), values.copy()
            for at, slope in enumerate(tangents(backend, known, by, entry.variable.node), entry.start):
                moved[:, at], still[:, at] = slope, 0.0
            change = change + (
                target.part.expand(backend, moved, factors) - target.part.expand(backend, still, factors)
            )
        return change


def _is_plain(target: Target) -> bool:
    """Whether it sets a factor that is in no product or expression."""
    is_alone = len(target.factors) == 1 and not target.followers
    return is_alone and all(len(blocks) == 1 for _, blocks in target.part.runs)


class _Factor:
    """The effects of a plain factor's levels on some rows, from tables by code. They share the base level's means."""

    def __init__(
        self, backend: Backend, margins: Margins, target: Target, codes: Array, eta: Array, weights: Array
    ) -> None:
        xp, name = backend.xp, target.factors[0]
        size = max(int(codes.max()), *(max(own.codes) for own in margins.targets if own.factors == target.factors)) + 1
        self._rows = target.part.expand(backend, xp.zeros((size, len(margins.origin))), {name: xp.arange(size)})
        self._shifts = self._rows @ xp.asarray(margins.coefficients[target.columns])
        self._backend, self._mean, self._codes, self._weights = backend, margins.mean, codes, weights
        self._base, self._rest = target.codes[0], eta - backend.kernels.look_up(self._shifts, codes)
        self._below = margins.mean(backend, self._rest + self._shifts[self._base])
        self._low = weights @ self._below[1]

    def set_to(self, code: int) -> tuple[Array, Array, Array, Array]:
        """The (n,) effects and their slopes, the direct part of their gradient, and (1, m) the columns' change."""
        above, rows = self._mean(self._backend, self._rest + self._shifts[code]), self._rows
        slopes, change = above[1] - self._below[1], rows[code] - rows[self._base]
        on_codes = self._backend.kernels.totals(self._codes.reshape(-1, 1), self._weights * slopes, len(rows))
        return above[0] - self._below[0], slopes, self._low * change + on_codes @ (rows[code] - rows), change[None]


def mean_row(
    panel: Panel, margins: Margins, variables: Variables, backend: Backend
) -> tuple[Margins, Host, dict[str, Host], Host]:
    """A row with each variable at its mean and each factor at its shares: stored values, codes and design columns."""
    survey = variables.survey
    values = margins.recomputed(backend, survey.means[None], variables.smooth, {})
    shares = {name: rows / rows.sum() for name, rows in survey.shares.items()}
    codes = {name: np.array([len(rows)], np.int32) for name, rows in shares.items()}
    targets = [replace(target, part=target.part.with_mixtures(shares)) for target in margins.targets]
    row = panel.design.with_mixtures(shares).expand(backend, values, codes)[0] - panel.design.shift
    return replace(margins, targets=targets, origin=0 * margins.origin), values, codes, row
