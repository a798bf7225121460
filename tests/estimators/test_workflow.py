"""Instruments, slopes, CRV3 and several models, against dummy-variable least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.partitioning import plan
from tests.support import oracle
from tests.support.data import instrumented, panel, shard_rows

SEEDS, WEIGHTS, ROWS = st.integers(0, 10**6), st.sampled_from([None, "w"]), st.sampled_from([70, 1000])
VCOVS = st.sampled_from(["iid", "hetero", {"CRV1": "worker"}, {"CRV1": "firm"}])
SLOPED = [
    ["worker[t]"],
    ["worker[t]", "year"],
    ["worker", "firm[t]"],
    ["worker[t, n]", "firm[year]"],
    ["firm[t]", "cohort[n]"],
]


def bar(effects):
    return f" | {' + '.join(effects)}" if effects else ""


@pytest.fixture(autouse=True)
def partition_small_panels(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 25)


@settings(max_examples=40)
@given(SEEDS, st.sampled_from([[], ["worker"], ["worker", "firm"], ["worker[t]", "year"]]), VCOVS, WEIGHTS, ROWS)
def test_two_stage_least_squares(seed, effects, vcov, weights, rows):
    frame = instrumented(seed)
    frame.loc[::37, "z2"] = np.nan
    with shard_rows(rows):
        fit = hd.feols(f"y ~ x1{bar(effects)} | d1 + d2 ~ z1 + z2 + z3", frame, vcov, weights=weights)
    expected, names = (
        oracle.iv(frame, "y", ["x1"], ["d1", "d2"], ["z1", "z2", "z3"], effects, vcov, weights),
        ["d1", "d2", "x1"],
    )
    assert (fit.nobs, list(fit.coef().index[-3:])) == (expected.nobs, names)
    np.testing.assert_allclose(fit.coef()[names], expected.coef, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance().loc[names, names], expected.covariance, rtol=1e-6, atol=1e-12)

    stage = oracle.ols(frame, "d2", ["z1", "z2", "z3", "x1"], effects, vcov, weights)
    oracle.assert_agrees(fit.first_stage["d2"], stage)
    z = slice(-4, -1)
    assert fit.first_stage["d2"].stats.f == pytest.approx(
        stage.coef[z] @ np.linalg.solve(stage.covariance[z, z], stage.coef[z]) / 3
    )


def test_wu_hausman_and_sargan():
    frame = instrumented()
    fit = hd.feols("y ~ x1 | firm | d1 ~ z1 + z2", frame)
    frame["v"], frame["e"] = smf.ols("d1 ~ z1 + z2 + x1 + C(firm)", frame).fit().resid, fit.resid()
    control = smf.ols("y ~ d1 + x1 + v + C(firm)", frame).fit()
    assert (fit.stats.wu_hausman, fit.stats.wu_hausman_pvalue) == pytest.approx(
        (control.tvalues["v"] ** 2, control.pvalues["v"]), rel=1e-6, abs=0
    )
    assert fit.stats.sargan == pytest.approx(600 * smf.ols("e ~ z1 + z2 + x1 + C(firm)", frame).fit().rsquared)
    assert "First-stage F for d1" in str(fit)
    assert np.isnan(hd.feols("y ~ 1 | d1 ~ z1", frame).stats.sargan)


@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "firm"}])
def test_a_first_stage_follows_a_change_of_variance(vcov):
    frame, formula = instrumented(), "y ~ x1 | worker | d1 ~ z1 + z2"
    fit, expected = hd.feols(formula, frame, "hetero"), hd.feols(formula, frame, vcov).first_stage["d1"].stats.f
    assert fit.with_vcov(vcov).first_stage["d1"].stats.f == pytest.approx(expected)
    assert fit.first_stage["d1"].with_vcov(vcov).stats.f == pytest.approx(expected)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 | d1 + d2 ~ z1",
        "y ~ x1 | firm | d1 ~ region",
        "y ~ x1 | d1 ~ x1",
        "y ~ x1 | firm | region ~ z1",
        "y ~ 1 | d1 ~ idle",
    ],
)
def test_an_unidentified_model_says_so(formula):
    frame = instrumented()
    frame["idle"] = sm.OLS(frame.z1, sm.add_constant(frame.d1)).fit().resid
    with pytest.raises(hd.HdfeError, match="not identified"):
        hd.feols(formula, frame)


@settings(max_examples=40)
@given(
    SEEDS,
    st.sampled_from(SLOPED),
    VCOVS,
    WEIGHTS,
    ROWS,
    st.booleans(),
    st.sampled_from(["direct", "formed", "implicit"]),
)
def test_varying_slopes(seed, effects, vcov, weights, rows, grouped, solver):
    frame = instrumented(seed)
    frame.loc[::41, "t"] = np.nan
    frame["t"] = frame.t.mask(frame.cohort == 0, 3.0)  # no variation within these workers
    frame = frame.sort_values("worker") if grouped else frame
    with shard_rows(rows), pytest.MonkeyPatch.context() as patch:
        patch.setattr(preconditioners, "DENSE_LEVELS", 1500 * (solver == "direct"))
        patch.setattr(schur, "ENTRY_BYTES", 10**12 if solver == "implicit" else 60)
        fit = hd.feols(f"y ~ x1 + t + x2{bar(effects)}", frame, vcov, weights=weights)
    assert fit.collinear == ["t"]
    oracle.assert_agrees(fit, oracle.ols(frame, "y", ["x1", "x2"], effects, vcov, weights), rtol=1e-6)


@pytest.mark.parametrize(
    ("effects", "cluster", "rows"),
    [
        ([], "firm", 100),
        (["worker"], "worker", 100),
        (["worker[t]"], "cohort", 1000),
        (["worker", "year"], "worker", 100),
        (["year", "region"], "cohort", 100),
        (["worker", "firm"], "region", 100),
        (["worker", "firm[t]"], "cohort", 1000),
    ],
)
@pytest.mark.parametrize("instruments", [False, True])
def test_crv3_equals_refitting_without_each_cluster(effects, cluster, rows, instruments):
    frame = oracle.without_singletons(instrumented(rows=300, workers=40), effects).sort_values("worker")
    formula = f"y ~ x1{bar(effects)} | d1 ~ z1 + z2" if instruments else f"y ~ d1 + x1{bar(effects)}"
    with shard_rows(rows):
        fit = hd.feols(formula, frame, {"CRV3": cluster}, weights="w")

    def coef(data):
        return oracle.iv(
            data, "y", ["x1"], ["d1"], ["z1", "z2"] if instruments else ["d1"], effects, "hetero", "w", False
        ).coef

    moves = np.array([coef(frame[frame[cluster] != level]) for level in frame[cluster].unique()]) - coef(frame)
    assert fit.variance.df == len(moves) - 1
    np.testing.assert_allclose(
        fit.covariance().iloc[-2:, -2:], (len(moves) - 1) / len(moves) * moves.T @ moves, rtol=1e-6
    )
    assert "firm" in str(effects) or fit.run.passes < 2 * len(moves) * (1 + instruments), (
        "refitting takes two passes a cluster"
    )


@pytest.mark.parametrize("effects", ["firm[{}]", "worker + firm[{}]"])
def test_a_cubic_in_the_calendar_year_is_absorbed_whole(frame, effects):
    t = frame.year - 2002
    frame = frame.assign(t=t, x1=frame.x1 + np.sin(frame.firm) * t**3, y=frame.y + np.cos(frame.firm) * t**3)
    with shard_rows(200):
        cubics = (effects.format(f"{v}, I({v} ** 2), I({v} ** 3)") for v in ("year", "t"))
        raw, centred = (hd.feols(f"y ~ x1 | {cubic}", frame) for cubic in cubics)
    oracle.assert_same(raw, centred, rtol=1e-6)


def test_crv3_of_a_coefficient_that_rests_on_one_cluster(frame):
    frame["only"] = frame.x2 * (frame.firm == 3)
    fit = hd.feols("y ~ x1 + only | firm", frame, {"CRV3": "firm"})
    moves = (
        np.array([hd.feols("y ~ x1 + only | firm", frame[frame.firm != g]).coef()["x1"] for g in range(14)])
        - fit.coef()["x1"]
    )
    assert fit.se()["x1"] == pytest.approx(np.sqrt(13 / 14 * moves @ moves))
    assert np.isnan(fit.se()["only"])
    assert "no CRV3 error" in fit.notes[-1]


def test_indicators(frame):
    def names(terms):
        return list(hd.feols(f"y ~ {terms}", frame).coef().index)

    assert names("i(region)") == ["Intercept", "region::1", "region::2", "region::3"]
    assert names("0 + i(kind)") == ["kind::a", "kind::b", "kind::c"]
    assert names("i(kind, x1) + C(n) | firm") == ["kind::a:x1", "kind::b:x1", "kind::c:x1", "C(n)[T.2]", "C(n)[T.3]"]
    assert names("i(year - 2002, log(w), ref=[-2, -1, 3]) | firm") == [f"year - 2002::{k}:log(w)" for k in range(3)]
    by_hand = frame.assign(**{kind: frame.x1 * (frame.kind == kind) for kind in "ac"})
    np.testing.assert_allclose(
        hd.feols("y ~ i(kind, x1, ref='b')", frame).tidy(), hd.feols("y ~ a + c", by_hand).tidy()
    )
    with pytest.raises(hd.DataError, match=r"reference 1999 .* not in the sample"):
        names("i(year, ref=1999)")


def test_wald_test(frame):
    fit, expected = (
        hd.feols("y ~ x1 + x2 + w", frame, "hetero"),
        smf.ols("y ~ x1 + x2 + w", frame).fit(cov_type="HC1", use_t=True),
    )
    test, theirs = fit.wald_test([[0, 1, 1, 0], [0, 0, 0, 1]], [1, 0]), expected.f_test("x1 + x2 = 1, w = 0")
    assert (test.statistic, test.pvalue) == pytest.approx((theirs.fvalue, theirs.pvalue), rel=1e-8, abs=0)
    assert fit.wald_test().statistic == pytest.approx(expected.fvalue)
    assert fit.wald_test("w").pvalue == pytest.approx(fit.pvalue()["w"])
    with pytest.raises(hd.DataError, match="cannot be tested together"):
        fit.wald_test(["w", "w"])
    with pytest.raises(hd.FormulaError, match="row of 4 numbers"):
        fit.wald_test([1, 2])


class TestSeveralModels:
    @pytest.mark.parametrize("precision", ["float64", "float32"])
    def test_each_equals_its_own_fit_though_they_miss_different_rows(self, precision):
        frame = panel(workers=200).assign(y2=lambda f: f.y * f.w)
        frame.loc[:60, "y"], frame.loc[40:90, "y2"], frame.loc[100:120, "x2"] = np.nan, np.inf, np.nan
        frame.loc[200:230, "kind"], frame.loc[:9, "kind"] = None, "A"
        with shard_rows(150):
            fits = hd.feols(
                "y + y2 ~ x1 + csw0(x2, kind) | worker + firm", frame, {"CRV1": "firm"}, precision=precision
            )
        assert list(fits) == [
            f"{y} ~ x1{more} | worker + firm" for y in ("y", "y2") for more in ("", " + x2", " + x2 + kind")
        ]
        for label, fit in fits.items():
            alone = hd.feols(label, frame, {"CRV1": "firm"})
            oracle.assert_same(fit, alone, rtol=1e-7 if precision == "float64" else 1e-5)
            assert (fit.dropped, fit.collinear) == (alone.dropped, [])

    def test_one_reading_and_one_absorption_for_each_sample(self, frame):
        frame = frame.assign(y2=frame.y**2, y3=frame.y.mask(frame.index < 9), y4=frame.w.mask(frame.index < 9))
        events = []
        with shard_rows(150):
            fits = hd.feols("y + y2 + y3 + y4 ~ sw(x1, x2) | worker + firm", frame, progress=events.append)
        stages = [event.stage for event in events if event.finished]
        assert (len(fits), stages.count("shuffle"), stages.count("absorb")) == (8, 1, 2)

    def test_steps_among_the_effects(self, frame):
        fits = hd.feols("y ~ x1 | csw0(worker, firm)", frame)
        assert list(fits) == ["y ~ x1", "y ~ x1 | worker", "y ~ x1 | worker + firm"]
        oracle.assert_same(fits["y ~ x1"], hd.feols("y ~ x1", frame))

    def test_split(self, frame, cluster):
        formula = "y ~ x1 + C(firm) | worker"
        with shard_rows(200):
            fits = hd.feols(formula, frame, "hetero", split="kind", client=cluster)
        assert list(fits) == [f"{formula} (kind = {kind})" for kind in "abc"]
        for kind, fit in zip("abc", fits.values(), strict=True):
            oracle.assert_same(fit, hd.feols(formula, frame[frame.kind == kind], "hetero"))
            assert fit.nobs + sum(fit.dropped.values()) == len(frame)
        oracle.assert_same(
            fit.with_vcov({"CRV1": "firm"}), hd.feols(formula, frame[frame.kind == "c"], {"CRV1": "firm"})
        )
        assert fit.resid().count() == fit.nobs
        with pytest.raises(hd.DataError, match="Where region is 0: Every regressor"):
            hd.feols("y ~ region | worker", frame, split="region")
