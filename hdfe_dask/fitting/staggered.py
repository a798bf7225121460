"""The sample of a model with a ``sunab`` term: its checks, its cohorts, and the weights of its cells."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import DataError
from hdfe_dask.formula.adoption import Adoption
from hdfe_dask.formula.nodes import inputs
from hdfe_dask.formula.parse import Effect
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import narrowed
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.partitioning.spans import spans
from hdfe_dask.results.record import Record
from hdfe_dask.shard import Index, Shard

_SHOWN = 5


def comparable(panel: Panel) -> Panel:
    """Without the cohorts that are never seen untreated."""
    if (adoption := panel.design.adoption) is None:
        return panel
    unit_sizes(panel, adoption)
    while adoption is not None and adoption.having("early") and adoption.having("treated"):
        staying = by_cell(adoption, [own.role != "early" for own in adoption.cohorts])
        task = partial(_staying, panel.backend, adoption.name, staying, panel.source.tile_rows)
        panel = narrowed(
            panel, panel.engine.transform("cohorts", task, (panel.plain or panel).indexes), "always_treated"
        )
        adoption = panel.design.adoption
    assert adoption is not None
    _require_groups(panel, adoption)
    return panel


def by_cell(adoption: Adoption, values: Collection[float]) -> Host:
    """From a value for each cohort to one for each global code."""
    table = np.zeros(adoption.size, np.int32)
    for cohort, value in zip(adoption.cohorts, values, strict=True):
        table[adoption.codes[list(cohort.places)]] = value
    return table


def unit_sizes(panel: Panel, adoption: Adoption) -> tuple[str | None, Host | None]:
    """The effect that stands for the units, if any does, and how many of them each cohort has."""
    return panel.once(("cohorts", panel.source.bound.identities[adoption.name]), partial(_unit_sizes, panel, adoption))


def describe_cohorts(panel: Panel, estimated: Collection[str], absorbed: Collection[str]) -> Record | None:
    """What a fit keeps of its cohorts, given the names of its coefficients and of the columns that effects absorb."""
    if (adoption := panel.design.adoption) is None:
        return None
    _require_groups(panel, adoption)
    term, design = adoption.term, panel.design
    own = (name for name, (_, makers) in zip(design.names, design.makers, strict=True) if adoption.name in makers)
    if lost := [name for name in own if name not in estimated and name not in absorbed]:
        raise DataError(
            f"The effects of {adoption.name} are not identified: {', '.join(lost[:_SHOWN])} cannot be told from the "
            "other terms. The usual cause is a period, or a group with its own period effects, that has no control "
            "units: leave those rows out with subset=. Another is a trend for each unit: remove it, or name a second "
            "reference, as in ref=[-1, -2]."
        )
    task = partial(_cell_sums, panel.backend, adoption.name, adoption.size)
    rows, weights = panel.engine.reduce("cells", task, panel.indexes)[:, adoption.codes]
    unit, sizes = unit_sizes(panel, adoption)
    groups = (
        Record(
            cohort=own.label,
            treated=own.role == "treated",
            units=None if sizes is None else int(sizes[at]),
            rows=int(rows[list(own.places)].sum()),
            references=own.references,
        )
        for at, own in enumerate(adoption.cohorts)
        if rows[list(own.places)].any()
    )
    cells = (
        Record(name=name, cohort=own.label, since=since, weight=float(weights[own.cells[since]]))
        for name, (own, since) in adoption.cells.items()
        if name in estimated and not term.pool
    )
    return Record(cohort=term.cohort, period=term.period, unit=unit, groups=tuple(groups), cells=tuple(cells))


def cohort_notes(panel: Panel) -> list[str]:
    if (adoption := panel.design.adoption) is None:
        return []
    term, treated = adoption.term, adoption.having("treated")
    moved = [
        f"{own.label} (period {own.references[0]:g})" for own in treated if set(own.references) - set(term.references)
    ]
    near = [own.label for own in adoption.having("control") if own.is_doubtful]
    notes = {
        f"Some cohorts lack the reference period, and use the nearest one: {', '.join(moved)}.": moved
        and term.pool != "att",
        f"No unit is untreated throughout.{_if_missing(panel, adoption)}": not adoption.having("control"),
        f"Taken as never treated: {term.cohort} = {', '.join(near)}. If those units were treated before the sample "
        "starts, leave them out with subset=.": near,
        "Earlier cohorts serve as controls for later ones, which biases this if effects differ by cohort or time.": (
            term.pool and len(treated) > 1 and all(own.staggered for own in panel.model.formulas)
        ),
    }
    return [note for note, holds in notes.items() if holds]


def refuse_infinite(panel: Panel, separating: Collection[str]) -> None:
    """Given the regressors whose coefficients are infinite. An average of the other cells would look sound."""
    term = panel.design.adoption and panel.design.adoption.term
    if term and (
        cells := [own for own in separating if own.startswith(f"{term.period}::") and f":{term.cohort}::" in own]
    ):
        raise DataError(
            f"Some effects are infinite, and so are their averages: {', '.join(cells[:_SHOWN])}. The outcome is zero "
            "throughout a cell or its reference. Leave those cohorts or periods out with subset=, or merge cohorts."
        )


def _if_missing(panel: Panel, adoption: Adoption) -> str:
    name, never = adoption.term.cohort, "'2200-01-01'" if adoption.has_dates else "np.inf"
    return f" If the never treated have a missing {name!r}, write {name}.fillna({never})." * bool(
        panel.sample.dropped["missing"]
    )


def _unit_sizes(panel: Panel, adoption: Adoption) -> tuple[str | None, Host | None]:
    """Some effect must lie within the cohorts. Workers may move between the firms that adopt a policy."""
    formula, scope = panel.model.formulas[0], panel.source.bound.catalog.view.scope
    assert formula.staggered is not None
    (cohort, period), levels = inputs(formula.staggered.node), panel.sample.levels
    units = [own for own in formula.effects if own.has_intercept and period not in own.key]
    ranks, broken = partial(_ranks, adoption.name, by_cell(adoption, range(len(adoption.cohorts)))), dict[Effect, int]()
    for effect in sorted(units, key=lambda own: (own.key != (scope.panel_id or ())[:1], -levels[own.key])):
        broken[effect], sizes = spans(panel, effect.key, ranks, len(adoption.cohorts))
        if not broken[effect]:
            return effect.label, sizes
    for effect, count in () if formula.has_dummies_of(cohort) else broken.items():
        raise DataError(
            f"The cohort {adoption.term.cohort!r} varies within {count:,} of the {levels[effect.key]:,} levels of "
            f"{effect.label!r}. It must be the unit's first period of treatment on all its rows, also on those before, "
            "and treatment must not switch off. Recode it, or add the effect of the units that adopt the treatment."
        )
    return None, None


def _require_groups(panel: Panel, adoption: Adoption) -> None:
    term, treated = adoption.term, adoption.having("treated")
    shown = ", ".join(own.label for own in adoption.cohorts[:_SHOWN])
    if not treated or (term.pool and max(since for own in treated for since in own.cells) < 0):
        raise DataError(
            f"In {adoption.name}, no cohort is seen both before and after its treatment. {term.cohort!r} must be the "
            f"first period of treatment, in the units of {term.period!r}. Its values start {shown}."
        )
    for own in adoption.having("early"):
        raise DataError(
            f"The model fits every row of the cohort {own.label} before its treatment perfectly, so its effects are "
            "infinite. Leave that cohort out with subset=."
        )
    if not term.pool and not adoption.having("control"):
        last = f"'{treated[-1].label}'" if adoption.has_dates else treated[-1].label
        raise DataError(
            f"{adoption.name} has no control group: every unit is treated within the sample."
            f"{_if_missing(panel, adoption)} To make the last cohort the control, leave out the periods from its "
            f'treatment on, as in subset="{term.period} < {last}".'
        )


def _ranks(name: str, table: Host, shard: Shard) -> tuple[Array, Array]:
    found = shard.backend.kernels.look_up(shard.backend.xp.asarray(table), shard.index.factors[name])
    return found, found


def _staying(backend: Backend, name: str, table: Host, tile_rows: int, index: Index) -> Index:
    return restrict(
        backend, index, backend.kernels.look_up(backend.xp.asarray(table), index.factors[name]) > 0, tile_rows
    )


def _cell_sums(backend: Backend, name: str, size: int, index: Index) -> Host:
    codes = index.factors[name].reshape(-1, 1)
    return np.array([backend.to_host(backend.kernels.totals(codes, own, size)) for own in (None, index.layout.weights)])
