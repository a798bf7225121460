"""Models whose right numbers are easily missed: each against dense least squares, repeated rows, or fixest's rule."""

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.absorb import elimination, preconditioners
from tests.support.data import instrumented, panel, shard_rows
from tests.support.likelihoods import separated
from tests.support.oracle import assert_same


def careers(seed, workers, firms, years, moving):
    rng = np.random.default_rng(seed)
    firm = rng.integers(firms, size=(workers, years))
    for t in range(1, years):
        firm[:, t] = np.where(rng.random(workers) < moving, firm[:, t], firm[:, t - 1])
    frame = pd.DataFrame({"worker": np.arange(workers).repeat(years), "t": np.tile(np.arange(years), workers)})
    frame = frame.assign(firm=firm.ravel(), x=rng.normal(size=len(frame)))
    return frame.assign(
        y=frame.x + rng.normal(size=len(frame)),
        claims=rng.poisson(np.exp(0.3 * frame.x)),
        age=rng.integers(20, 55, workers)[frame.worker] + frame.t,
        trend=rng.normal(size=firms)[frame.firm] * frame.t,
    )


def with_trends(frame):
    dummies = np.hstack([pd.get_dummies(frame[name]).to_numpy(float) for name in ("worker", "firm")])
    return np.c_[frame.x, dummies, dummies * frame[["t"]].to_numpy()]


@pytest.mark.parametrize("method", ["banded", "elimination", "blocks"])
def test_slopes_on_a_sparse_panel(method, monkeypatch):
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 0)
    monkeypatch.setattr("hdfe_dask.partitioning.plan.FEW_LEVELS", 0)
    if method != "banded":
        monkeypatch.setattr(preconditioners, "banded", lambda *_: None)
        monkeypatch.setattr("hdfe_dask.absorb.iteration._forecast", lambda path, _: 1e3 * (len(path) > 2))
    if method == "blocks":
        monkeypatch.setattr(elimination, "_MOST_NEIGHBOURS", 4)
        monkeypatch.setattr(elimination, "_DENSE_LEVELS", 20)
    frame = careers(0, 160, 60, 5, 0.2)
    fit = hd.feols("y ~ x + age + trend | worker[t] + firm[t]", frame)
    assert (fit.collinear, fit.run.solver) == (["age", "trend"], method.replace("blocks", "elimination"))
    assert fit.coef().x == pytest.approx(np.linalg.lstsq(with_trends(frame), frame.y)[0][0], rel=1e-8)

    counts = hd.fepois("claims ~ x + age | worker[t] + firm[t]", frame, fixef_rm="none")
    mean, lost = counts.predict(), separated(with_trends(frame), frame.claims, False)
    np.testing.assert_array_equal(mean.isna(), lost)
    assert counts.collinear == ["age"]
    np.testing.assert_allclose(with_trends(frame)[~lost].T @ (frame.claims - mean)[~lost], 0, atol=1e-6)


def test_crossing_slopes_that_the_local_ones_cancel_do_not_stall_newton():
    fit = hd.fepois("claims ~ x | worker[t] + firm[t]", careers(2, 2000, 800, 5, 0.1))
    assert fit.run.iterations < 15
    assert abs(fit.coef().x - 0.3) < 3 * fit.se().x


@pytest.mark.parametrize("terms", ["x1 + rare", "x1 + x2 + I(x2 + rare)", "x1 + I(rare * w)"])
@pytest.mark.parametrize("effects", ["0", "worker", "worker + firm"])
def test_separated_rows_cost_few_passes(terms, effects):
    frame = panel(rows=8000, workers=800).assign(y=lambda f: 1 * (0.2 * f.y > np.sin(f.index * 7.0)))
    frame["rare"] = frame.y * (frame.index % 60 == 0)
    fit, clean = (hd.feglm(f"y ~ {own} | {effects}", frame, "logit") for own in (terms, "x1"))
    assert fit.dropped.separated >= frame.rare.sum() * 0.9
    assert fit.run.passes <= 3 * clean.run.passes


@pytest.mark.parametrize(
    "term", ["{t}:treated", "treated:{t}", "{t}:treated + {t}:x2", "{t}:C(treated, contr.treatment(base=0))"]
)
def test_a_named_base_holds_inside_interactions(term):
    frame = panel(rows=2000).assign(treated=lambda f: f.cohort % 2, x2=lambda f: f.cohort**2)
    fit = hd.feols(f"y ~ {term.format(t='C(year, contr.treatment(base=2002))')} | worker + year", frame)
    wanted = hd.feols(
        f"y ~ i(year, treated, ref=2002){' + i(year, x2, ref=2002)' * ('x2' in term)} | worker + year", frame
    )
    assert not any("2002]" in name for name in fit.coef().index)
    np.testing.assert_allclose(fit.tidy(), wanted.tidy(), rtol=1e-7)


CUBIC = "{0} + I({0} ** 2) + I({0} ** 3)"


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "firm"}, {"CRV3": "firm"}, {"CRV1": "firm + worker"}])
@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_joint_tests_of_a_cubic_in_the_calendar_year(vcov, kind, tmp_path):
    frame = instrumented(rows=3000, firms=60).assign(c=lambda f: f.year - 2002.0, b=lambda f: 1 * (f.y > 0))
    frame = frame.assign(d1=frame.d1 + 0.1 * frame.c**3).astype({"year": kind})

    def tests(name):
        fit = hd.feols(f"y ~ {CUBIC.format(name)}", frame, vcov)
        fit.save(tmp_path / "fit.json")
        found = [fit, hd.load(tmp_path / "fit.json").with_vcov("iid")]
        if "CRV3" not in vcov:
            found += [hd.feglm(f"b ~ {CUBIC.format(name)}", frame, "logit", vcov)]
        first = hd.feols(f"y ~ x1 | d1 ~ {CUBIC.format(name)}", frame, vcov).first_stage["d1"].stats.f
        return [*(own.wald_test().statistic for own in found), first]

    np.testing.assert_allclose(tests("year"), tests("c"), rtol=1e-4)


def test_tests_that_cannot_be_made_are_still_refused(frame):
    fit = hd.feols(f"y ~ {CUBIC.format('year')}", frame.assign(two=frame.firm % 2), {"CRV1": "two"})
    for own, names in ((fit, None), (fit.with_vcov("iid"), ["year", "year"])):
        with pytest.raises(hd.DataError, match="cannot be tested together"):
            own.wald_test(names)


def test_float32_rounding_still_counts_between_columns(frame):
    frame = frame.assign(born=1950 + frame.x1, now=frame.year + frame.w).assign(age=lambda f: f.now - f.born)
    narrow = frame.astype(dict.fromkeys(["born", "now", "age"], "float32"))
    assert hd.feols("y ~ age + I(age ** 2) + now + born", narrow).collinear == ["born"]
    assert not hd.feols(f"y ~ {CUBIC.format('now')}", narrow).collinear


@pytest.mark.parametrize(
    "term", ["scale(x1)", "poly(x1, 3)", "I(x1 - x1.mean())", "I(x1 > x1.median())", "bs(x1, df=25)"]
)
def test_frequency_weights_count_in_statistics_of_all_rows(frame, term):
    frame["n"] = np.where(frame.x1 > 0, 4, frame.n - 1)
    with shard_rows(100):
        fit = hd.feols(f"y ~ {term}", frame, weights="n", weights_type="fweights")
    assert_same(fit, hd.feols(f"y ~ {term}", frame.loc[frame.index.repeat(frame.n)]))


def test_no_statistic_depends_on_the_scale_of_the_weights():
    frame = instrumented()
    small, large = (
        hd.feols("y ~ x1 | firm | d1 ~ z1 + z2", frame.assign(w=frame.w * k), weights="w") for k in (1, 1e6)
    )
    assert small.stats.rmse == pytest.approx(np.sqrt(np.average(small.resid() ** 2, weights=frame.w)))
    assert {**large.stats, "rss": large.stats.rss / 1e6} == pytest.approx(dict(small.stats))


def test_a_slope_counts_its_levels_whatever_k_fixef(frame):
    fit = hd.feols("y ~ x1 | firm[x2]", frame, ssc=hd.ssc(k_fixef="none"))
    assert fit.variance.df == len(frame) - 1 - frame.firm.nunique()


def test_collinear_endogenous_regressors_are_dropped_as_fixest_drops_them():
    frame = instrumented().assign(twice=lambda f: 2 * f.d1, both=lambda f: f.d1 + f.x1)
    fit = hd.feols("y ~ x1 | firm | d1 + twice ~ z1 + z2", frame)
    assert fit.collinear == ["twice"]
    assert_same(fit, hd.feols("y ~ x1 | firm | d1 ~ z1 + z2", frame))
    fit = hd.feols("y ~ x1 + x2 | d1 + both ~ z1 + z2", frame)
    assert fit.collinear == ["x1"]
    assert_same(fit, hd.feols("y ~ x2 | d1 + both ~ z1 + z2 + x1", frame))


def test_one_subset_that_cannot_be_fitted_leaves_the_others(frame):
    lone = frame.head(1).assign(region=9)
    frame = pd.concat([frame.assign(x2=frame.x2 * (frame.region != 1)), lone])
    fits = hd.feols("y ~ sw(x1, x2) | year", frame, split="region")
    assert [(fit.formula[4:6], fit.split.value) for fit in fits.values()] == [
        *(("x1", r) for r in "0123"),
        *(("x2", r) for r in "023"),
    ]
    last = list(fits.values())[-1]
    assert_same(last, hd.feols("y ~ x2 | year", frame[frame.region == 3]))
    assert sum("Where region is" in note for note in last.notes) == 2
    with pytest.raises(hd.DataError, match="Where region is 9"):
        hd.feols("y ~ x1 | year", lone, split="region")


def test_a_fit_that_is_not_concave_finds_its_effects_again():
    rng, size = np.random.default_rng(0), 4000
    frame = pd.DataFrame({"a": rng.integers(0, 15, size), "b": rng.integers(0, 15, size), "x": rng.normal(size=size)})
    index = 10 - frame.x + rng.normal(size=15)[frame.a] + rng.normal(size=15)[frame.b]
    frame["y"] = np.exp(index + 2 * rng.normal(size=size))
    fit = hd.feglm("y ~ x | a + b", frame, "inverse_gaussian")
    assert ((frame.y / fit.predict() - 1) ** 2 / frame.y).sum() == pytest.approx(fit.stats.deviance)
