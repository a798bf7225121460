"""What a fit says about its sample and about how it was computed."""

from typing import Any

from hdfe_dask.absorb.solver import Solver
from hdfe_dask.fitting.collinearity import Basis
from hdfe_dask.fitting.staggered import cohort_notes, describe_cohorts
from hdfe_dask.formula.parse import Effect
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.record import Record

_REASONS = {
    "subset": "outside the subset",
    "missing": "with a missing or infinite value",
    "zero_weight": "with zero weight",
    "singleton": "alone on a level of a fixed effect (singletons)",
    "constant_outcome": "in groups whose outcome does not vary",
    "always_treated": "of units that are treated from their first period",
    "no_untreated": "of units or periods that have no untreated row",
}


def describe_sample(panel: Panel) -> dict[str, Any]:
    """The fields of a fit that follow from its panel."""
    model, sample = panel.model, panel.sample
    levels = {block.key: block.count for block in panel.blocks} | dict(sample.levels)
    kind = "fweights" if model.frequency else "aweights"
    return {
        "split": None if model.split is None else Record(column=model.split, value=sample.split),
        "subset": panel.source.bound.catalog.view.scope.subset,
        "nobs": sample.nobs,
        "dropped": Record(sample.dropped),
        "effects": Record({_label(effect): levels[effect.key] for effect in model.effects}),
        "weights": None if model.weights is None else Record(column=model.weights, type=kind),
    }


def describe_columns(panel: Panel, basis: Basis) -> dict[str, Any]:
    """The fields of a fit that follow from the columns that it kept."""
    names, kept = panel.design.names, basis.kept
    absorbed = {name for name, is_absorbed in zip(names, basis.moments.absorbed, strict=True) if is_absorbed}
    cohorts = describe_cohorts(panel, {names[at] for at in kept.exogenous}, absorbed)
    return {
        "_collinear": basis.collinear,
        "_indicators": kept.indicators,
        "_coded": kept.coded,
        "_explained": tuple(name for name in basis.collinear if name not in absorbed),
        "_cohorts": cohorts,
    }


def sample_notes(panel: Panel) -> tuple[str, ...]:
    dropped = (
        f"Dropped {count:,} row{'s' * (count != 1)} {_REASONS[reason]}."
        for reason, count in panel.sample.dropped.items()
        if count and reason in _REASONS
    )
    return (*panel.source.notes, *dropped, *cohort_notes(panel))


def describe_run(runtime: Runtime, panel: Panel, solver: Solver | None, residual: float) -> Record:
    engine = runtime.engine
    labels = {effect.key: effect.label for effect in panel.model.effects}
    return Record(
        device=runtime.backend.name,
        host_terms=() if runtime.backend.name == "cpu" else panel.model.host_terms,
        scheduler=engine.scheduler,
        workers=engine.capacity.workers,
        threads=engine.capacity.threads,
        precision=runtime.precision,
        shards=len(panel.indexes),
        partitioned_by=labels.get(panel.local or ()),
        shuffled=bool(panel.source.stock.plan.shards),
        spilled_bytes=engine.spilled_bytes,
        passes=panel.tally["passes"],
        solver=solver and solver.method,
        iterations=solver.iterations if solver else 0,
        residual=residual,
        seconds=Record(engine.tracker.seconds),
    )


def _label(effect: Effect) -> str:
    slopes = ", ".join(slope.name for slope in effect.slopes)
    return effect.label + ("" if not slopes else f"[{slopes}]" if effect.has_intercept else f"[[{slopes}]]")
