"""A dataset changes no result, whatever was fitted on it before."""

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners
from hdfe_dask.partitioning import plan
from tests.support.data import instrumented, shard_rows, write_parts

TERMS = ["x1", "x2", "z1", "gappy", "twin", "kind", "I(x1 * x2)", "scale(z2)", "i(cohort)", "l(x1, 1)", "cohort"]
EFFECTS = [
    "worker + firm",
    "worker + firm + year",
    "firm + worker",
    "worker",
    "year",
    "",
    "worker + firm[t]",
    "keyed + firm",
]
VARIANCES = ["iid", "hetero", {"CRV1": "firm"}, {"CRV1": "worker"}, {"CRV1": "region + year"}]
SUBSETS = [None, None, None, "year >= 2002", "kind != 'a' and x2 > -1", "year > 2001"]


def table(seed):
    """Each worker has each year once at most. `twin` misses the same rows as `gappy`."""
    frame, rng = instrumented(seed, rows=1500, workers=150, years=12, firms=25), np.random.default_rng(seed)
    frame = frame.drop_duplicates(["worker", "year"], ignore_index=True)
    gaps = rng.random(len(frame)) < 0.1
    return frame.assign(
        gappy=frame.z3.mask(gaps),
        twin=frame.t.mask(gaps) ** 2,
        keyed=frame.worker.astype(str).mask(rng.random(len(frame)) < 0.2),
        w=frame.w.mask(rng.random(len(frame)) < 0.03, 0),
        count=rng.poisson(np.exp(0.3 * frame.x1)),
        binary=1 * (frame.x1 + 2 * rng.logistic(size=len(frame)) > 0),
    )


def random_call(rng):
    def one(choices):
        return choices[rng.integers(len(choices))]

    terms, effects = " + ".join(rng.choice(TERMS[1:], rng.integers(3), replace=False)), one(EFFECTS)
    right = " | ".join(filter(None, [" + ".join(filter(None, ["x1", terms])), effects]))
    options = {"vcov": one(VARIANCES), "subset": one(SUBSETS), "weights": one([None, None, "w", "n"])}
    match one(["ols", "ols", "ols", "iv", "poisson", "logit", "clogit"]):
        case "ols":
            return hd.feols, f"{one(['y', 'count'])} ~ {right}", options | {"fixef_rm": one(["singleton", "none"])}
        case "iv":
            return hd.feols, f"y ~ {right} | d1 ~ z3 + d2", options
        case "poisson":
            return hd.fepois, f"count ~ {right.replace('[t]', '')}", options
        case "logit":
            return hd.feglm, f"binary ~ {right.replace('[t]', '')}", options | {"family": one(["logit", "probit"])}
    return hd.clogit, f"binary ~ {right.split('|')[0]} | worker", {"subset": options["subset"], "vcov": "hetero"}


def random_method(rng, fit):
    vcov = VARIANCES[rng.integers(5) if fit.estimator != "clogit" else 3]
    methods = [lambda own: own.with_vcov(vcov).se(), lambda own: own.resid(), lambda own: own.predict()]
    methods += [lambda own: pd.concat(own.fixef().values())] * (0 < len(fit.effects) <= 2 and "[" not in fit.formula)
    methods += [lambda own: own.partial_effects(variables="x1").tidy().iloc[0, :2]] * (fit.estimator != "feols")
    if fit.estimator == "feols":
        methods += [lambda own: own.with_vcov({"CRV1": "firm"}).wildboottest("x1", 49, seed=1).draws]
    elif fit.estimator == "feglm" and 0 < len(fit.effects) <= 2:
        methods += [lambda own: own.bias_corrected().tidy().iloc[:, :2]]
    return methods[rng.integers(len(methods))]


def values(result):
    return np.asarray(result.compute(scheduler="threads") if hasattr(result, "compute") else result, float)


def assert_equal_fits(fit, fresh):
    assert (fit.nobs, fit.dropped, fit.effects) == (fresh.nobs, fresh.dropped, fresh.effects)
    assert (fit.collinear, sorted(fit.notes), fit.variance) == (fresh.collinear, sorted(fresh.notes), fresh.variance)
    pd.testing.assert_frame_equal(fit.tidy().iloc[:, :2], fresh.tidy().iloc[:, :2], rtol=1e-6, atol=1e-8)
    assert fit.stats == pytest.approx(fresh.stats, rel=1e-6, abs=1e-9, nan_ok=True)


def run_study(seed, data, steps, **where):
    rng, made = np.random.default_rng(seed), []
    with hd.dataset(data, panel_id=("worker", "year"), **where) as held:
        for _ in range(steps):
            function, formula, options = random_call(rng)
            made.append(
                (function(formula, held, **options), function(formula, data, panel_id="worker,year", **options))
            )
            assert_equal_fits(*made[-1])
            fit, fresh = made[rng.integers(len(made))]
            method = random_method(rng, fit)
            np.testing.assert_allclose(values(method(fit)), values(method(fresh)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("seed", "form", "where"),
    [
        (0, "parquet", "threads"),
        (1, "csv", "tiny"),
        (2, "sorted", "tiny"),
        (3, "frame", "threads"),
        (4, "parquet", "cluster"),
    ],
)
def test_random_sequences_equal_fresh_fits(seed, form, where, tmp_path, request, monkeypatch, scratch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 40)
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 1500 * (seed % 2))
    frame = table(seed).sort_values("worker" if form == "sorted" else "year", ignore_index=True)
    data = frame if form == "frame" else write_parts(frame, tmp_path / "in", 3, "csv" if form == "csv" else "parquet")
    options = {"client": request.getfixturevalue("cluster")} if where == "cluster" else {}
    with shard_rows(700 if options else 500):
        run_study(seed, data, 5 if options else 12, **options, memory_limit="1MB" if where == "tiny" else None)
    assert not list(scratch.glob("hdfe-*"))
