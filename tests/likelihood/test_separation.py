"""Separated rows against a linear program."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners
from hdfe_dask.partitioning import components, plan
from tests.support.data import shard_rows
from tests.support.likelihoods import design, outcomes, separated, with_dummies

PUBLISHED = sorted((Path(__file__).parents[3] / "shared" / "reference" / "separation").glob("*.csv"))


def lost(fit):
    found = fit.predict().isna().to_numpy()
    assert fit.nobs == (~found).sum()
    return found


@pytest.mark.skipif(not PUBLISHED, reason="ppmlhdfe's test files are not here")
@pytest.mark.parametrize("path", PUBLISHED, ids=lambda path: path.name)
@pytest.mark.parametrize("few_levels", [0, 512])
def test_the_files_of_ppmlhdfe(path, few_levels, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few_levels)
    frame = pd.read_csv(path)
    xs, ids = (" + ".join(name for name in frame if name.startswith(start)) for start in ("x", "id"))
    fit = hd.fepois(f"y ~ {xs or 1} | {ids or 0}", frame, fixef_rm="none")
    np.testing.assert_array_equal(lost(fit), frame.separated)


@pytest.mark.parametrize(("seed", "family"), list(enumerate(["poisson", "poisson", "logit", "poisson", "logit"] * 2)))
def test_sparse_panels(seed, family, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 512 * (seed % 2))
    monkeypatch.setattr(components, "_MANY_LEVELS", 1000 * (seed % 3 > 0))
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 1500 * (seed % 4 < 2))
    frame = outcomes(family, seed, rows=150 if family == "poisson" else 330, workers=40, firms=35, years=3)
    frame["y"] *= (frame.n > 1) | (family == "logit")
    frame["rare"] = (frame.x2 > 1.5) * (frame.y == 0) * frame.w + frame.cohort
    wanted = separated(design(frame, ["x1", "rare"], ["worker", "firm", "year"]), frame.y, family == "logit")
    with shard_rows(120):
        fit = hd.feglm("y ~ x1 + rare | worker + firm + year", frame, family, fixef_rm="none")
        np.testing.assert_array_equal(lost(fit), wanted)
    assert fit.collinear == ["rare"]
    assert fit.stats.deviance == pytest.approx(
        with_dummies(frame[~wanted], family, ["x1"], ["worker", "firm", "year"]).deviance, rel=1e-7
    )


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog", "poisson"])
def test_a_separating_level_is_named_and_dropped(family):
    frame = outcomes(family)
    frame.loc[frame.kind == "c", "y"] = 0
    fit, rest = hd.feglm("y ~ x1 + kind", frame, family), hd.feglm("y ~ x1 + kind", frame[frame.kind != "c"], family)
    pd.testing.assert_frame_equal(fit.tidy(), rest.tidy(), rtol=1e-6)
    assert "kind[T.c]" in fit.notes[0]


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("effects", ["0", "firm"])
def test_complete_separation_names_the_variable(family, effects):
    frame = outcomes(family).assign(y=lambda f: f.x2 > 0.3)
    with pytest.raises(hd.DataError, match=r"predicted perfectly by .*'x2'"):
        hd.feglm(f"y ~ x1 + x2 | {effects}", frame, family)


def test_nothing_is_spent_when_nothing_is_separated():
    run = hd.fepois("y ~ x1 + x2 | worker", outcomes("poisson")).run
    assert run.passes <= run.iterations + 4


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("few_levels", [0, 512])
@pytest.mark.parametrize("y", [[1, 1, 1, 0], [1, 0, 1, 0]])
def test_a_row_that_is_far_out_and_well_predicted_changes_nothing(family, few_levels, y, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few_levels)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=400), "g": np.arange(400) // 4})
    frame["y"] = 1 * (rng.logistic(size=400) > frame.x)
    frame = pd.concat([frame, pd.DataFrame({"x": [0, 0.5, 1, 9999], "g": -1, "y": y})], ignore_index=True)
    fit, wanted = (hd.feglm("y ~ x | g", rows, family) for rows in (frame, frame[:-1]))
    assert fit.coef().x == pytest.approx(wanted.coef().x, rel=1e-6)
    assert not fit.dropped.get("separated")


@pytest.mark.parametrize("many", [0, 10**9])
def test_a_code_for_missing_is_no_separation(many, monkeypatch):
    monkeypatch.setattr("hdfe_dask.estimators.glm.start._MANY_ROWS", many)
    frame = outcomes("poisson", rows=800)
    frame.loc[400, ["x1", "y"]] = -999_999_999 * np.sign(hd.fepois("y ~ x1", frame).coef().x1), 0
    with shard_rows(100):
        fit = hd.fepois("y ~ x1 + x2", frame)
    np.testing.assert_allclose(
        fit.coef(), with_dummies(frame.drop(400), "poisson", ["x1", "x2"], []).params.loc[fit.coef().index], rtol=1e-5
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_regressor_that_separates_over_many_orders_of_magnitude(seed):
    family = ["logit", "probit", "cloglog"][seed % 3]
    frame = outcomes(family, seed, rows=330, workers=40, firms=35, years=3)
    frame["rare"] = (frame.x2 > 1.2) * (frame.y == 0) * np.exp(3 * np.random.default_rng(seed).normal(size=330))
    wanted = separated(design(frame, ["x1", "rare"], ["worker", "firm", "year"]), frame.y, True)
    fit = hd.feglm("y ~ x1 + rare | worker + firm + year", frame, family, fixef_rm="none")
    np.testing.assert_array_equal(lost(fit), wanted)
