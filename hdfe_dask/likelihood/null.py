"""The model with only a constant and the offset, which measures of fit compare with."""

from __future__ import annotations

from functools import partial

import numpy as np

from hdfe_dask.backend import Backend, Host
from hdfe_dask.likelihood.families import Builtin, Likelihood
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Index, Values

_MOST_PASSES = 100


def null_model(panel: Panel, family: Likelihood) -> tuple[float, float, float, float]:
    """Its deviance, the sum of the family's constants, and the gradient and the information of any shape.

    A model without any constant has none here either.
    """
    assert panel.outcome is not None
    encoder, (formula,), mean = panel.source.bound.encoder, panel.model.formulas, panel.outcome.mean
    has_constant = bool(panel.model.effects or panel.model.has_constant)
    is_binary = family.support == "binary" or (isinstance(family, Builtin) and family.support == "unit")
    if is_binary and not panel.outcome.has_shares and formula.offset is None and has_constant:
        return float(-2 * panel.outcome.weight * (mean * np.log(mean) + (1 - mean) * np.log1p(-mean))), 0.0, 0.0, 0.0
    offset = None if formula.offset is None else encoder.column_of(formula.offset)
    shift = 0.0 if offset is None else float(encoder.origin[offset])
    task = partial(_sums, panel.backend, family, encoder.column_of(formula.outcome), offset, panel.model.frequency)

    def sums_at(constant: float) -> Host:
        panel.tally["passes"] += 1
        found: Host = panel.engine.reduce(
            "null-model", partial(task, constant + shift), panel.indexes, panel.source.values
        )
        return found

    constant = family.link(mean) if has_constant else 0.0
    best = sums_at(constant)
    if has_constant and offset is not None:
        constant -= best[4] / panel.outcome.weight + shift
        best = sums_at(constant)
    step = best[1] / best[2] if has_constant else 0.0
    for _ in range(_MOST_PASSES):
        if not step * best[1] > 1e-13 * abs(best[0]):
            break
        trial = sums_at(constant + step)
        if trial[0] <= best[0]:
            constant, best, step = constant + step, trial, trial[1] / trial[2]
        else:
            step /= 4
    return float(best[0]), float(best[3]), float(best[5]), float(best[6])


def _sums(
    backend: Backend,
    family: Likelihood,
    column: int,
    offset: int | None,
    frequency: bool,
    constant: float,
    index: Index,
    values: Values,
) -> Host:
    """The deviance, score, information, constants and offset; and the score and the information of any shape."""
    xp, out = backend.xp, np.zeros(7)
    for start, stop in index.cuts[:, :2].tolist():
        rows = slice(start, stop) if index.rows is None else index.rows[start:stop]
        outcome, ones = values.column(backend, column, rows), xp.ones(stop - start)
        base = 0.0 * ones if offset is None else values.column(backend, offset, rows)
        prior = ones if index.layout.weights is None else index.layout.weights[start:stop]
        with np.errstate(all="ignore"):
            terms = family.terms(backend, outcome, base + constant)
            constants = (
                prior * family.constants(backend, outcome, ones)
                if frequency
                else family.constants(backend, outcome, prior)
            )
            parts = (
                prior * terms[0],
                prior * terms[1],
                prior * xp.maximum(terms[2], 0.1 * terms[3]),
                constants,
                prior * base,
            )
            out[:5] += [float(part.sum()) for part in parts]
            if isinstance(family, NegativeBinomial):
                out[5:] += backend.to_host(family.shape_terms(backend, outcome, base + constant)[:2] @ prior)
    return out
