"""Partial effects, with errors by the delta method.

An effect Δ depends on the coefficients and on the fixed effects. With X̃ the regressors projected off the effects and
q = ∂Δ/∂η, its gradient along the coefficients is J = Σ q X̃ + the direct part. The noise of the effects adds, for each
row, its score times the projection of q / w on the effects. The sum is the delta method of a fit with dummies.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.coded import Coding
from hdfe_dask.absorb.reweighted import project_on_effects
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.formula.design import CodedTerms
from hdfe_dask.formula.parse import Term
from hdfe_dask.inference.incidental import leading_term
from hdfe_dask.inference.information import dispersion, regressors_of, residualised
from hdfe_dask.inference.margins import Margins, mean_row
from hdfe_dask.inference.meat import Scores
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import classical, sandwich
from hdfe_dask.inference.targets import Target, Variables, Wanted
from hdfe_dask.likelihood.newton import Limits, Round
from hdfe_dask.likelihood.working import Evaluated
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard, Tile, tile_layouts

_STEP = 1e-4
_AT_ONCE = 16


@dataclass(frozen=True)
class Averaged:
    """E partial effects with their (E, k) gradient along the centred coefficients.

    ``slopes`` is None for averages over rows. At the mean, it is each effect's derivative by the mean index.
    """

    margins: Margins
    values: Host
    gradient: Host
    slopes: Host | None
    notes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(target.name for target in self.margins.targets)

    @property
    def discrete(self) -> tuple[str, ...]:
        return tuple(target.name for target in self.margins.targets if target.by is None)

    @property
    def coded(self) -> CodedTerms:
        targets = self.margins.targets
        return tuple(
            ((base[0],), (tuple(own.name for own in targets if own.base == base),), (base[1],))
            for base in dict.fromkeys(own.base for own in targets if own.base)
        )


def average_effects(panel: Panel, found: Round, at: str, wanted: Wanted, limits: Limits) -> Averaged:
    assert panel.outcome is not None
    working, (roles,), weight = found.working, panel.design.roles, panel.sample.weight
    variables, origin = Variables(panel), panel.source.bound.encoder.origin
    margins = Margins(
        variables.targets(wanted), variables.sources, origin, working.point.coefficients, working.family.mean
    )
    values, gradient, slopes, moves = _sums(panel, found, margins, variables if at == "mean" else None)
    dropped = [column for column in roles.exogenous if column not in found.columns]
    is_absorbed = _absorbed(panel, margins.targets, variables.survey.means, limits.fixef_maxiter)
    known, notes = _reportable(margins.targets, is_absorbed | moves[:, dropped].any(axis=1), values)
    margins = replace(margins, targets=list(itertools.compress(margins.targets, known)))
    total = weight + panel.outcome.idle
    slopes = None if slopes is None else slopes[known]
    return Averaged(margins, values[known] / total, gradient[known][:, found.columns] / total, slopes, notes)


def linear_effects(
    panel: Panel,
    terms: Sequence[Term],
    coefficients: Mapping[int, float],
    dropped: list[int],
    at: str,
    wanted: Wanted,
    most_iterations: int,
) -> Averaged:
    """Those of a linear model's ``terms``, which are combinations of the ``coefficients`` of the design's columns."""
    variables, columns, beta = Variables(panel, terms), list(coefficients), np.zeros(panel.design.width)
    beta[columns] = list(coefficients.values())
    margins = Margins(variables.targets(wanted), variables.sources, panel.source.bound.encoder.origin, beta, _identity)
    if at == "mean":
        mixed, stored, codes, _ = mean_row(panel, margins, variables, CPU)
        gradient, moves = mixed.evaluate(CPU, stored, codes, np.zeros(1), np.ones(1))[2:]
    else:
        gradient, moves = panel.reduce("partial-effects", partial(_changes, margins))
        gradient = gradient / panel.sample.weight
    is_absorbed = _absorbed(panel, margins.targets, variables.survey.means, most_iterations)
    values = gradient[:, columns] @ beta[columns]
    known, notes = _reportable(margins.targets, is_absorbed | moves[:, dropped].any(axis=1), values)
    margins = replace(margins, targets=list(itertools.compress(margins.targets, known)))
    return Averaged(margins, values[known], gradient[known][:, columns], None, notes)


def _identity(backend: Backend, eta: Array) -> Array:
    return backend.xp.stack([eta, backend.xp.ones(len(eta)), backend.xp.zeros(len(eta))])


def _changes(margins: Margins, shard: Shard) -> tuple[Host, Host]:
    """(E, K) the weighted sums of what each variable does to each column, and whether it moves it."""
    backend, xp = shard.backend, shard.backend.xp
    total = xp.zeros((2, len(margins.targets), len(margins.coefficients)))
    for rows, layout in tile_layouts(backend, shard.index):
        ones = xp.ones(len(layout.crossing))
        with np.errstate(all="ignore"):  # an effect that is not finite is left out later
            found = margins.evaluate(
                backend, *shard.stored(rows), 0.0 * ones, ones if layout.weights is None else layout.weights
            )
        total += xp.stack(list(found[2:]))
    return backend.to_host(total[0]), backend.to_host(total[1])


def share_of_effects(panel: Panel, found: Round, averaged: Averaged, at: str) -> Host:
    """(E,) the same effects from another fit, of some of the rows; those left out count as zero."""
    assert panel.outcome is not None
    margins = replace(averaged.margins, coefficients=found.working.point.coefficients)
    values = _sums(panel, found, margins, Variables(panel) if at == "mean" else None)[0]
    return values / (panel.sample.weight + panel.outcome.idle)


def effects_bias(panel: Panel, found: Round, averaged: Averaged, limits: Limits) -> Host:
    """(E,) the bias that the noise of the fixed effects leaves, from a round with the expected information."""
    return leading_term(panel, found, _noise(panel, found, averaged, limits).bends, len(averaged.values))


def covariance_with_effects(panel: Panel, found: Round, averaged: Averaged, vcov: Vcov, limits: Limits) -> Host:
    """(E, E) for a model with fixed effects."""
    count, size, noise = len(averaged.values), len(found.columns), _noise(panel, found, averaged, limits)
    root = averaged.gradient @ found.plain_root
    if vcov.kind == "iid":
        matrix = dispersion(panel, found) * (root @ root.T + panel.reduce("effects-noise", noise.gram))
        return classical(panel.sample, matrix, vcov.corrections, size).matrix
    scores = Scores(partial(noise.scores, root @ found.root.T), np.eye(count + 1)[-1])
    return sandwich(panel, np.eye(count, count + 1), scores, vcov, regressors_of(panel, found, limits), size).matrix


def _sums(
    panel: Panel, found: Round, margins: Margins, at_mean: Variables | None
) -> tuple[Host, Host, Host | None, Host]:
    """Weighted sums of the effects and of their gradients; at the mean, their slopes; and which columns move."""
    found, weight = replace(found, rotation=None), panel.sample.weight
    if at_mean is None:
        values, gradient, moves = panel.reduce("partial-effects", partial(_average, found, margins))
        return values, gradient, None, moves
    eta, columns, projected = (total / weight for total in panel.reduce("means", partial(_means, found)))
    mixed, stored, codes, row = mean_row(panel, margins, at_mean, CPU)
    shift = np.where(np.isin(np.arange(len(row)), found.columns), row - columns, 0.0)
    eta = np.array([eta + shift @ margins.coefficients])
    (values,), (slopes,), direct, moves = mixed.evaluate(CPU, stored, codes, eta, np.ones(1))
    return weight * values, weight * (direct + np.outer(slopes, projected + shift)), slopes, moves


def _noise(panel: Panel, found: Round, averaged: Averaged, limits: Limits) -> _Noise:
    assert panel.outcome is not None
    count = len(averaged.values)
    noise = _Noise(found, averaged, panel.sample.weight + panel.outcome.idle, Projection(np.zeros(count)))
    if not panel.blocks:
        return noise
    return replace(
        noise, projection=project_on_effects(panel, noise.tiles, count, limits.fixef_tol, limits.fixef_maxiter)[0]
    )


def _reportable(targets: Sequence[Target], is_unidentified: Host, values: Host) -> tuple[Host, tuple[str, ...]]:
    """(E,) which effects exist, and notes on the others."""
    reasons = {
        "they enter only as a step or a difference of timestamps, inside a term with other variables": np.array(
            [not t.has_unit for t in targets], bool
        ),
        "they are absorbed or move a column that was dropped": is_unidentified,
        "a factor or an exact term is computed from them, and cannot follow": np.array(
            [t.is_stuck for t in targets], bool
        ),
        "their effect is infinite in some rows, like that of sqrt(x) at 0": ~np.isfinite(values),
    }
    known, notes = np.ones(len(targets), bool), []
    for reason, marks in reasons.items():
        if names := [target.name for target in itertools.compress(targets, marks & known)]:
            notes.append(f"Left out, because {reason}: {', '.join(names)}.")
        known &= ~marks
    if not known.any():
        cure = (
            "For the effect of a product such as treated:post, store it as a column. If i(g, x) stands beside x, give "
            "it a ref=."
        )
        raise DataError(" ".join(["No variable has a partial effect that the model identifies.", *notes, cure]))
    return known, tuple(notes)


def _absorbed(panel: Panel, targets: Sequence[Target], means: Host, most_iterations: int) -> Host:
    """(E,) whether the effects absorb each variable. They then hold an unknown part of what it does.

    A variable that is a regressor by itself was judged with the other columns.
    """
    absorbed, chosen = np.zeros(len(targets), bool), [at for at, target in enumerate(targets) if not target.is_term]
    if chosen and panel.model.effects:
        tiles = partial(_variables, [targets[at] for at in chosen], means - panel.source.bound.encoder.origin)
        absorbed[chosen] = project_on_effects(panel, tiles, len(chosen), 1e-8, most_iterations)[1] <= 1e-7
    return absorbed


def _variables(targets: Sequence[Target], means: Host, shard: Shard) -> Iterator[tuple[Tile, None]]:
    backend, xp = shard.backend, shard.backend.xp
    for rows, layout in tile_layouts(backend, shard.index):
        (values, factors), columns = shard.stored(rows), xp.empty((rows.stop - rows.start, len(targets)))
        for at, target in enumerate(targets):
            if target.factors:
                columns[:, at] = factors[target.factors[0]] == target.codes[1]
            else:
                own = values[:, target.stored]
                columns[:, at] = xp.where(xp.isfinite(own), own - float(means[target.stored]), 0.0)
        weights = xp.ones(len(columns)) if layout.weights is None else layout.weights
        yield Tile(columns, replace(layout, weights=weights), rows), None


def _prior(shard: Shard, point: Evaluated) -> Array:
    return shard.backend.xp.ones(len(point.eta)) if point.prior.weights is None else point.prior.weights


def _average(found: Round, margins: Margins, shard: Shard) -> tuple[Host, Host, Host]:
    """A few effects at a time, so that the tiles of `Coded` values can stay long."""
    backend, shape, coding = shard.backend, (len(margins.targets), len(margins.coefficients)), Coding.of(shard)
    values, gradient, moved = backend.xp.zeros(shape[0]), backend.xp.zeros(shape), backend.xp.zeros(shape)
    origin, step = found.projection.origin, shape[0] if coding is None else _AT_ONCE
    turn = coding and coding.to_design(origin, found.projection.here(shard))
    tiles = (
        residualised(found, shard) if coding is None else ((own, None) for own in found.working.evaluate(coding.shard))
    )
    for point, rows in tiles:
        prior, stored, tile = _prior(shard, point), shard.stored(point.tile.rows), point.tile
        for own in (slice(start, start + step) for start in range(0, shape[0], max(step, 1))):
            some = replace(margins, targets=margins.targets[own])
            with np.errstate(all="ignore"):  # an effect that is not finite is left out later
                effects, slopes, direct, moves = some.evaluate(backend, *stored, point.eta, prior)
                values[own] += prior @ effects
                slopes = slopes if point.prior.weights is None else slopes * prior[:, None]
                if coding is None:
                    gradient[own] += direct + slopes.T @ rows
                else:
                    gradient[own] += direct + backend.xp.asarray(
                        coding.along(tile.values, origin, _centred(backend, slopes, tile.layout)).T @ turn
                    )
            moved[own] += moves
    return backend.to_host(values), backend.to_host(gradient), backend.to_host(moved)


def _centred(backend: Backend, rows: Array, layout: Layout) -> Array:
    """M′ rows: each group's sum is taken off its rows in proportion to their weights."""
    kernels = backend.kernels
    if layout.weights is None or not bool((layout.inverse > 0).any()):
        return rows
    means = kernels.run_sums(rows, None, layout.offsets) * layout.inverse[:, None]
    return rows - kernels.take(means, kernels.run_codes(layout.offsets, len(rows))) * layout.weights[:, None]


def _means(found: Round, shard: Shard) -> tuple[float, Host, Host]:
    """Weighted sums of η, of the columns, and of the columns projected off the effects."""
    backend, eta = shard.backend, 0.0
    columns, projected = backend.xp.zeros(shard.columns.width), backend.xp.zeros(shard.columns.width)
    for point, rows in residualised(found, shard):
        prior = _prior(shard, point)
        eta += float(prior @ point.eta)
        columns += prior @ point.tile.values
        projected += prior @ rows
    return eta, backend.to_host(columns), backend.to_host(projected)


@dataclass(frozen=True)
class _Noise:
    """The columns q / w, and their ``projection`` on the effects."""

    found: Round
    averaged: Averaged
    total: float
    projection: Projection

    def tiles(self, shard: Shard) -> Iterator[tuple[Tile, None]]:
        return ((replace(p.tile, values=self._columns(shard, p)), None) for p in self.found.working.evaluate(shard))

    def gram(self, shard: Shard) -> Host:
        backend, out = shard.backend, shard.backend.xp.zeros((len(self.averaged.values),) * 2)
        for point, _, projected in self._projected(shard):
            out += backend.kernels.gram(projected, point.tile.layout.weights)
        return backend.to_host(out)

    def scores(self, bread: Host, shard: Shard) -> Iterator[tuple[Tile, Array]]:
        """Each row's influence on the effects for a unit of score, and then its score."""
        xp, full = shard.backend.xp, np.zeros((shard.columns.width, len(bread)))
        full[self.found.columns] = bread.T
        for point, rows, projected in self._projected(shard):
            influence = xp.concatenate([rows @ xp.asarray(full) + projected, point.score[:, None]], axis=1)
            yield replace(point.tile, layout=point.prior), influence

    def bends(self, shard: Shard) -> Iterator[tuple[Evaluated, Array, Array]]:
        """Each tile with the projection, and with the effects' second derivatives by η, from a central difference."""
        for point, _, projected in self._projected(shard):
            bends = 0.0
            for step in (-_STEP, _STEP) if self.averaged.slopes is None else ():
                rows = *shard.stored(point.tile.rows), point.eta + step, _prior(shard, point)
                bends = bends + self.averaged.margins.evaluate(shard.backend, *rows)[1] / (2 * step * self.total)
            yield point, projected, bends

    def _columns(self, shard: Shard, point: Evaluated) -> Array:
        prior, slopes = _prior(shard, point), self.averaged.slopes
        if slopes is None:
            rows = self.averaged.margins.evaluate(shard.backend, *shard.stored(point.tile.rows), point.eta, prior)[1]
        else:
            rows = shard.backend.xp.asarray(slopes)
        return rows * (prior / point.tile.layout.weights / self.total)[:, None]

    def _projected(self, shard: Shard) -> Iterator[tuple[Evaluated, Array, Array]]:
        origin, effects = self.projection.on(shard)
        for point, rows in residualised(self.found, shard):
            columns = self._columns(shard, point)
            yield (
                point,
                rows,
                columns - operators.residualise(shard.backend, columns, origin, point.tile.layout, effects),
            )
