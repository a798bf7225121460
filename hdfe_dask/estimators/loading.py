"""Opens the fits that `hdfe_dask.fitting.saving` wrote, of any family."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from hdfe_dask.errors import DataError
from hdfe_dask.estimators.conditional.fit import ConditionalFit
from hdfe_dask.estimators.designs.two_stage_fit import TwoStageFit
from hdfe_dask.estimators.glm.fit import GlmFit
from hdfe_dask.estimators.glm.maximum import Problem
from hdfe_dask.estimators.linear.fit import LinearFit
from hdfe_dask.fitting.averaged import Averaged
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.refittable import Refittable
from hdfe_dask.fitting.saving import Models
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import parse_formula, parse_offset
from hdfe_dask.formula.scope import Scope
from hdfe_dask.inference.options import Vcov, ssc
from hdfe_dask.keywords import checked
from hdfe_dask.likelihood.custom import Family, likelihood_of
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.partitioning.panel import Sample
from hdfe_dask.reduce.runtime import Settings
from hdfe_dask.results.fit import FORMAT_VERSION, Fit, Stages
from hdfe_dask.results.record import Record
from hdfe_dask.results.reduced_form import ReducedForm
from hdfe_dask.sources.saved import SavedSource


@checked()
def load(path: str | os.PathLike[str] | Mapping[str, Any]) -> Any:
    """Read the JSON of ``save`` or ``hdfe fit``, or what ``to_dict`` gave. Nothing in a file is run.

    No data are opened yet. The fit's methods that need rows open the paths and URLs that it names.
    """
    try:
        if isinstance(path, Mapping):
            content, path = path, "The record"
        else:
            content = json.loads(Path(path).read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{path} has format version {content['format_version']}, and this hdfe-dask reads up to "
                f"{FORMAT_VERSION}. Upgrade hdfe-dask."
            )
        if content.get("estimator") in ("best_subset", "monte_carlo", "subsample_jackknife", "variance_components"):
            raise DataError(f"{path} holds a result of {content['estimator']}, not a fit. Read it with json.load.")
        return (
            Models({label: _fit(entry) for label, entry in content["models"].items()})
            if "models" in content
            else _fit(content)
        )
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} is not a whole saved fit ({error!r:.80}). Write one with fit.save() or --output."
        ) from None


load.__module__ = "hdfe_dask"  # the name by which pickles know it


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return Record({key: _frozen(entry) for key, entry in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _kind(saved: Record, pickled: Mapping[str, Any]) -> tuple[type[Refittable], dict[str, Any]]:
    """A fit's class, and the fields that only it has."""
    state = saved.state
    if saved.estimator == "feols":
        reduced = state.get("reduced_form") and ReducedForm.from_dict(state.reduced_form)
        fingerprint = np.array(state.fingerprint, float)
        return LinearFit, {"_fingerprint": fingerprint, "_excluded": state.excluded, "_reduced_form": reduced}
    family, problem = saved.family, None
    if not family.custom or "family" in pickled:
        own = Family(*cloudpickle.loads(pickled["family"]), name=family.name) if family.custom else family.name
        likelihood = NegativeBinomial(saved.stats.theta) if saved.estimator == "fenegbin" else likelihood_of(own)
        problem = Problem(likelihood, family.information, **state.limits, tolerances=Tolerances(**state.tolerances))
    return ConditionalFit if saved.estimator == "clogit" else GlmFit, {
        "family": family,
        "_problem": problem,
        "_time": state.get("time"),
    }


def _shown(saved: Record) -> dict[str, Any]:
    """The fields that every fit has."""
    size, degrees = len(saved.coefficients), np.inf if saved.variance.df is None else saved.variance.df
    own = len(saved.notes) - saved.state.variance_notes
    names = "estimator", "formula", "outcome", "nobs", "dropped", "effects", "run", "weights", "split"
    return {name: saved[name] for name in names} | {
        "variance": Record(saved.variance, df=degrees),
        "subset": saved.get("subset"),
        "stats": Record({name: np.nan if value is None else value for name, value in saved.stats.items()}),
        "_names": tuple(row.name for row in saved.coefficients),
        "_values": np.array([row.estimate for row in saved.coefficients], float),
        "_covariance": np.array(saved.covariance, float).reshape(size, size),
        "_degrees": np.array([*saved.variance.df_each.values()], float) if "df_each" in saved.variance else degrees,
        "_collinear": saved.collinear,
        "_notes": saved.notes[:own],
        "_variance_notes": saved.notes[own:],
        "_indicators": saved.state.indicators,
        "_coded": saved.state.get("coded", ()),
        "_explained": saved.state.get("explained", ()),
        "_cohorts": saved.get("cohorts"),
    }


def _fit(content: Mapping[str, Any] | Fit) -> Any:
    """Only a pickle has functions, which are bytes."""
    if isinstance(content, Fit):
        return content
    if "aggregate" in content:
        each = content["variance"].get("df_each")
        return Averaged.of(
            _fit(content["state"]["model"]), content["aggregate"], each and np.array([*each.values()], float)
        )
    if content["estimator"] == "did2s":
        return TwoStageFit(**_shown(_frozen(dict(content))), first_stage=None)
    saved, pickled = _frozen(dict(content)), content.get("pickled", {})
    state, size, weights, split = saved.state, len(saved.coefficients), saved.weights, saved.split
    scope = Scope.from_dict(content["state"]["scope"]) if "scope" in state else Scope()
    scope = scope.with_context(cloudpickle.loads(pickled["context"])) if "context" in pickled else scope
    formula = parse_formula(state.formula, scope.constants)
    frequency = bool(weights and weights.type == "fweights")
    model = Model(
        (formula,),
        weights and weights.column,
        frequency,
        required=state.required,
        split=split and split.column,
        candidates=state.get("candidates"),
        constants=scope.constants,
    )
    source = state.source and SavedSource(content["state"]["source"])
    vcov, settings = (
        Vcov.parse(state.vcov, ssc(**state.ssc), state.get("vcov_kwargs")),
        Settings(precision=saved.run.precision, **pickled.get("where", {})),
    )
    counted = zip(formula.effects, saved.effects.values(), strict=True)
    levels = {effect.key: count for effect, count in counted if effect.has_intercept}
    tolerances, kind, own_fields = Tolerances(**state.tolerances), *_kind(saved, pickled)
    if saved.estimator != "feols":
        formula = replace(formula, offset=parse_offset(saved.family.offset, scope.constants))
        model = replace(
            model,
            formulas=(formula,),
            support=state.support,
        )
    if saved.estimator == "clogit":
        model = replace(model, keeps_successes=saved.family.method != "exact", whole=formula.effects[0].key)
    return kind(
        **own_fields,
        **_shown(saved),
        first_stage=saved.first_stage and Stages({name: _fit(stage) for name, stage in content["first_stage"].items()}),
        _recipe=Recipe(source, model, vcov, tolerances, settings, split and split.value, state.stage, scope),
        _sample=Sample(
            nobs=saved.nobs, dropped=saved.dropped, levels=levels, split=split and split.value, **state.sample
        ),
        _coding=content["state"].get("coding"),
        _roots=state.get("roots") and tuple(np.array(root, float).reshape(size, -1) for root in state.roots),
        _classical=np.array(state.classical, float).reshape(size, size),
    )
