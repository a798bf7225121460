"""Designs whose factors stay codes, against the same dummies stored as numbers."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_dask as hd
from hdfe_dask.absorb import coded
from hdfe_dask.formula.design import Design
from hdfe_dask.inference import margins, meat
from hdfe_dask.likelihood import coasting
from tests.support import oracle
from tests.support.data import shard_rows
from tests.support.likelihoods import outcomes, sandwich, with_dummies

SIZES = {"a": 2, "b": 3, "c": 5, "e": 13}
FACTORS = " + ".join(f"C({name})" for name in SIZES)
VCOVS = ["iid", "hetero", {"CRV1": "worker"}, {"CRV1": "cohort"}, {"CRV1": "firm"}, {"CRV1": "worker + cohort"}]


def table(family, seed=0):
    """Sorted by worker, with the dummies beside their factors."""
    frame, rng = outcomes(family, seed, rows=1200, workers=30), np.random.default_rng(seed + 2)
    frame = frame.assign(**{name: rng.integers(size, size=len(frame)) for name, size in SIZES.items()})
    dummies = {f"{name}{at}": 1.0 * (frame[name] == at) for name, size in SIZES.items() for at in range(1, size)}
    return frame.assign(**dummies).sort_values("worker", ignore_index=True), ["x1", *dummies]


@pytest.fixture
def expanded(monkeypatch):
    """Counts the rows of which all the dummies are written out."""
    rows, real = Counter(), Design.expand

    def expand(design, backend, values, factors):
        rows["dense"] += len(values) * (design.width > coded.LEAST_COLUMNS)
        return real(design, backend, values, factors)

    monkeypatch.setattr(Design, "expand", expand)
    return rows


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([["worker"], ["worker", "year"], ["worker", "firm", "year"], ["year"]]),
    st.sampled_from(VCOVS),
    st.sampled_from([None, "w"]),
    st.sampled_from([450, 5000]),
    st.sampled_from([512, 0]),
)
def test_least_squares(seed, effects, vcov, weights, rows, few_levels):
    frame, regressors = table("gaussian", seed)
    with shard_rows(rows), pytest.MonkeyPatch.context() as patch:
        patch.setattr("hdfe_dask.partitioning.plan.FEW_LEVELS", few_levels)
        fit = hd.feols(f"y ~ x1 + {FACTORS} | {' + '.join(effects)}", frame, vcov, weights=weights)
    oracle.assert_agrees(fit, oracle.ols(frame, "y", regressors, effects, vcov, weights))


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
@pytest.mark.parametrize("effects", [[], ["worker"], ["worker", "year"]])
def test_likelihoods(family, effects, monkeypatch, expanded):
    monkeypatch.setattr("hdfe_dask.partitioning.plan.FEW_LEVELS", 0)
    (frame, regressors), after = table(family), " | " * bool(effects) + " + ".join(effects)
    with shard_rows(700):
        fit = hd.feglm(
            f"y ~ x1 + {FACTORS}{after}", frame, family, {"CRV1": "cohort"}, offset="off", weights="w",
            ssc=hd.ssc(k_adj=False, G_adj=False),
        )  # fmt: skip
    assert expanded["dense"] < len(frame)  # one tile, for a first centre
    wanted = with_dummies(frame, family, regressors, effects, "w", "off")
    errors = pd.Series(np.diag(sandwich(wanted, frame.cohort)) ** 0.5, wanted.params.index)
    np.testing.assert_allclose(fit.coef()[-len(regressors) :], wanted.params[regressors], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(fit.se()[-len(regressors) :], errors[regressors], rtol=1e-6)


@pytest.mark.parametrize("family", [None, "logit"])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        (f"x1 + {FACTORS}", {"vcov": "hetero", "weights": "n", "weights_type": "fweights"}),
        (f"0 + {FACTORS} + x1", {"vcov": "hetero", "precision": "float32"}),
        ("I(x1 + 1e8) + C(e, Sum) + C(c, Helmert) + C(a):x2 + C(a):C(b)", {"vcov": {"CRV1": "worker"}}),
        ("C(e):x1 + C(c):x2 + C(e):x1:x2 + C(b):C(c) | worker + year", {"vcov": {"CRV1": "cohort"}, "weights": "w"}),
        ("0 + i(e, x1) + C(c, Sum):x2", {"vcov": "hetero", "precision": "float32"}),
        (f"x1 + {FACTORS} + C(cohort) + I(e == 3) | worker", {"vcov": {"CRV1": "cohort"}}),
        (f"x1 + {FACTORS} + C(region) | worker + firm", {"subset": "e != 5 and c != 0"}),
    ],
)
def test_awkward_designs_equal_their_expansion(family, terms, options, monkeypatch):
    monkeypatch.setattr("hdfe_dask.partitioning.plan.FEW_LEVELS", 0)
    frame = table("logit")[0]

    def fit(least):
        monkeypatch.setattr(coded, "LEAST_COLUMNS", least)
        with shard_rows(700):
            return (hd.feglm if family else hd.feols)(f"y ~ {terms}", frame, *[family] * bool(family), **options)

    found, wanted = fit(1), fit(10**6)
    pd.testing.assert_frame_equal(found.tidy().iloc[:, :2], wanted.tidy().iloc[:, :2], rtol=1e-7, atol=1e-9)
    assert (found.collinear, found.notes) == (wanted.collinear, wanted.notes)
    assert found.stats == pytest.approx(wanted.stats, rel=1e-7, nan_ok=True)
    np.testing.assert_allclose(found.resid(), wanted.resid(), atol=1e-6)


def test_a_level_that_separates_is_dropped_with_its_rows():
    frame, regressors = table("poisson")
    frame["y"] *= frame.e != 4
    fit = hd.fepois(f"y ~ x1 + {FACTORS} | year", frame)
    wanted = with_dummies(frame[frame.e != 4], "poisson", [name for name in regressors if name != "e4"], ["year"])
    assert (fit.dropped["separated"], fit.coef()["x1"]) == ((frame.e == 4).sum(), pytest.approx(wanted.params["x1"]))


def test_products_with_numbers_stay_codes(expanded):
    frame = table("gaussian")[0]
    slopes = {f"s{name}{at}": frame.x2 * (frame[name] == at) for name in "ce" for at in range(name == "e", SIZES[name])}
    frame = frame.assign(**slopes)
    with shard_rows(700):
        fit = hd.feols("y ~ x1 + i(c, x2) + i(e, x2, ref=0) | worker + year", frame, {"CRV1": "worker"})
    assert expanded["dense"] < len(frame)
    oracle.assert_agrees(fit, oracle.ols(frame, "y", ["x1", *slopes], ["worker", "year"], {"CRV1": "worker"}))


@pytest.mark.parametrize(("after", "at"), [("", "average"), (" | worker", "average"), (" | worker + year", "mean")])
def test_partial_effects_equal_those_of_the_expansion(after, at, monkeypatch, expanded):
    frame, call = table("logit")[0], f"y ~ x1 + C(c):x2 + C(e, Sum) + C(b) + C(a){after}"

    def effects():
        with shard_rows(700):
            return hd.feglm(call, frame, "logit", {"CRV1": "cohort"}, weights="w").partial_effects(at=at).tidy()

    found = effects()
    assert after or expanded["dense"] < len(frame)
    monkeypatch.setattr(coded, "LEAST_COLUMNS", 10**6)
    monkeypatch.setattr(margins, "_is_plain", lambda _: False)
    pd.testing.assert_frame_equal(found.iloc[:, :2], effects().iloc[:, :2], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("family", ["logit", "poisson"])
@pytest.mark.parametrize(("effects", "least"), [([], 16), (["worker", "year"], 16), (["worker"], 10**6)])
def test_steps_with_an_earlier_hessian_reach_the_same_maximum(family, effects, least, monkeypatch):
    monkeypatch.setattr(coasting, "LEAST_COLUMNS", 1)
    monkeypatch.setattr(coded, "LEAST_COLUMNS", least)
    monkeypatch.setattr("hdfe_dask.estimators.glm.start._MANY_ROWS", 0)
    steps, real = [], coasting.Curvature.step
    monkeypatch.setattr(coasting.Curvature, "step", lambda *given: steps.append(1) or real(*given))
    (frame, regressors), after = table(family), " | " * bool(effects) + " + ".join(effects)
    with shard_rows(5 * len(frame)):
        copies = pd.concat(
            [frame.assign(worker=frame.worker + 1000 * (at if effects == ["worker"] else 0)) for at in range(40)]
        )
        fit = hd.feglm(f"y ~ x1 + {FACTORS}{after}", copies, family, weights="w")
    wanted = with_dummies(frame, family, regressors, effects, "w")
    assert steps
    np.testing.assert_allclose(fit.coef()[-len(regressors) :], wanted.params[regressors], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("order", ["sorted", "grouped", "mixed"])
def test_only_the_clusters_that_straddle_shards_are_sent(order, monkeypatch):
    monkeypatch.setattr(meat, "_MANY_SCORES", 0)
    frame, regressors = table("gaussian")
    frame["block"] = np.arange(len(frame)) // 7
    frame["block"] = frame.block if order == "sorted" else "b" + (frame.block * 37 % 211).astype(str)
    frame, sent, real = frame.sample(frac=1, random_state=0) if order == "mixed" else frame, [], meat._outer
    monkeypatch.setattr(meat, "_outer", lambda totals: sent.append(len(totals.sums)) or real(totals))
    with shard_rows(300):
        fit = hd.feols(f"y ~ x1 + {FACTORS} | year", frame, {"CRV1": "block"})
    oracle.assert_agrees(fit, oracle.ols(frame, "y", regressors, ["year"], {"CRV1": "block"}))
    assert sum(sent) == frame.block.nunique() if order == "mixed" else 0 < sum(sent) < fit.run.shards
