"""Likelihood fits against statsmodels with dummy variables."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.partitioning import plan
from tests.support.data import shard_rows, write_parts
from tests.support.likelihoods import BINARY, FAMILIES, outcomes, sandwich, with_dummies

PLAIN = hd.ssc(k_adj=False, G_adj=False)
XS = ["x1", "x2"]


@pytest.fixture(params=["crossing", "local"])
def either_plan(request, monkeypatch):
    """Small effects are solved for; large ones are profiled out inside shards."""
    if request.param == "local":
        monkeypatch.setattr(plan, "FEW_LEVELS", 0)


def same(fit, other, rtol=1e-7):
    np.testing.assert_allclose(fit.coef(), other.coef(), rtol=rtol, atol=1e-10)
    np.testing.assert_allclose(fit.se(), other.se(), rtol=rtol)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("effects", [(), ("worker",), ("worker", "firm", "year")])
def test_every_family_with_weights_and_an_offset(family, effects, either_plan):
    frame = outcomes(family)
    oracle = with_dummies(frame, family, XS, effects, "w", "off")
    formula, names = f"y ~ x1 + x2 | {' + '.join(effects) or 0}", XS if effects else ["Intercept", *XS]
    with shard_rows(300):
        fit = hd.feglm(formula, frame, family, weights="w", offset="off", ssc=PLAIN)
    np.testing.assert_allclose(fit.coef(), oracle.params[names], rtol=1e-7)
    np.testing.assert_allclose(fit.se(), oracle.bse[names], rtol=1e-6)
    assert fit.stats.deviance == pytest.approx(oracle.deviance, rel=1e-10)
    assert fit.stats.null_deviance == pytest.approx(with_dummies(frame, family, [], (), "w", "off").deviance, rel=1e-10)
    np.testing.assert_allclose(fit.predict(), oracle.mu, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(fit.resid(), frame.y - oracle.mu, atol=1e-6)
    for vcov, clusters in (("hetero", None), ({"CRV1": "cohort"}, frame.cohort)):
        np.testing.assert_allclose(
            fit.with_vcov(vcov).covariance(), sandwich(oracle, clusters).loc[names, names], rtol=1e-5
        )
    observed = hd.feglm(formula, frame, family, "hetero", weights="w", offset="off", ssc=PLAIN, information="observed")
    np.testing.assert_allclose(observed.covariance(), sandwich(oracle, observed=True).loc[names, names], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_measures_of_fit(family):
    frame = outcomes(family)
    fit, oracle, null = (
        hd.feglm("y ~ x1 + x2 | year", frame, family),
        *(with_dummies(frame, family, *model) for model in ((XS, ["year"]), ([], []))),
    )
    has_dispersion = family not in (*BINARY, "poisson")
    loglik, empty = (
        r.family.loglike(frame.y, r.mu, scale=r.deviance / 900 if has_dispersion else 1) for r in (oracle, null)
    )
    wanted = {
        "loglik": loglik,
        "aic": -2 * loglik + 2 * (8 + has_dispersion),
        "bic": -2 * loglik + np.log(900) * (8 + has_dispersion),
        "pseudo_r2": 1 - loglik / empty,
        "adj_pseudo_r2": 1 - (loglik - 7) / empty,
        "lr_pvalue": stats.chi2.sf(2 * (loglik - empty), 7),
    }
    assert {name: fit.stats[name] for name in wanted} == pytest.approx(wanted, rel=1e-7)
    tail = stats.t(892) if has_dispersion else stats.norm
    np.testing.assert_allclose(fit.pvalue(), 2 * tail.sf(abs(fit.tstat())), rtol=1e-9)
    np.testing.assert_allclose(fit.confint(0.2)["90%"], fit.coef() + tail.ppf(0.9) * fit.se())
    text = fit.summary(alpha=0.1)
    assert ("z value" in text) is not has_dispersion
    assert all(word in text for word in ("Null deviance", "McFadden", "BIC", "Likelihood-ratio", "95%", "***"))


@pytest.mark.parametrize("family", ["probit", "poisson", "gamma"])
def test_frequency_weights_equal_repeated_rows(family, either_plan):
    frame = outcomes(family, workers=200)
    for vcov in ("iid", "hetero", {"CRV1": "firm + year"}):
        fit = hd.feglm("y ~ x1 + x2 | worker + year", frame, family, vcov, weights="n", weights_type="fweights")
        repeated = hd.feglm("y ~ x1 + x2 | worker + year", frame.loc[frame.index.repeat(frame.n)], family, vcov)
        same(fit, repeated, 1e-6)
    assert dict(fit.stats) == pytest.approx(dict(repeated.stats), rel=1e-7, nan_ok=True)
    same(fit.partial_effects(), repeated.partial_effects(), 1e-6)


@pytest.mark.parametrize("family", ["logit", "poisson", "inverse_gaussian"])
def test_varying_slopes(family, either_plan):
    frame = outcomes(family, workers=12)
    slopes = pd.get_dummies(frame.worker, prefix="s", dtype=float).mul(frame.w, axis=0)
    oracle = with_dummies(frame.join(slopes), family, [*XS, *slopes], ["worker", "year"])
    fit = hd.feglm("y ~ x1 + x2 | worker[w] + year", frame, family, ssc=PLAIN)
    np.testing.assert_allclose(fit.tidy().iloc[:, :2], np.c_[oracle.params[XS], oracle.bse[XS]], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(frame.drop(columns="y")), oracle.mu, rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ x1 + x2 | worker + year"])
def test_crv3_is_the_jackknife(formula, either_plan):
    frame = outcomes("logit", workers=120)
    fit = hd.feglm(formula, frame, "logit", {"CRV3": "region"})
    moves = np.array([hd.feglm(formula, frame[frame.region != g], "logit").coef() - fit.coef() for g in range(4)])
    np.testing.assert_allclose(fit.covariance(), 3 / 4 * moves.T @ moves, rtol=1e-6)


@pytest.mark.parametrize("family", ["logit", "poisson"])
@pytest.mark.parametrize("effects", ["0", "worker + year"])
def test_units_and_near_collinearity(family, effects, either_plan):
    frame = outcomes(family).assign(age=lambda f: f.year - f.cohort)
    fit = hd.feglm(f"y ~ x1 + x2 | {effects}", frame, family, "hetero")
    for changed in (frame.assign(x1=frame.x1 * 1e-9, x2=frame.x2 * 1e12), frame.assign(x1=frame.x1 + 1e9)):
        other = hd.feglm(f"y ~ x1 + x2 | {effects}", changed, family, "hetero")
        np.testing.assert_allclose(other.tstat()[XS], fit.tstat()[XS], rtol=1e-5)
    close = hd.feglm(f"y ~ x1 + I(x1 + 1e-6 * x2) | {effects}", frame, family, "hetero")
    assert close.tstat().iloc[-1] == pytest.approx(fit.tstat()["x2"], rel=1e-6)
    assert hd.feglm("y ~ x1 + age + I(2 * x1) | worker + year", frame, family).collinear == ["age", "I(2 * x1)"]
    same(hd.feglm(f"y ~ x1 + x2 | {effects}", frame, family, "hetero", precision="float32"), fit, 1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_units_of_a_poisson_outcome_do_not_matter(scale, either_plan):
    frame = outcomes("poisson")
    same(
        *(hd.fepois("y ~ x1 + x2 | worker + firm", data, "hetero") for data in (frame, frame.assign(y=frame.y * scale)))
    )


@pytest.mark.parametrize("family", BINARY)
def test_far_tails_are_not_clipped(family):
    frame = outcomes(family)
    frame.loc[0, ["off", "y"]], frame.loc[1, ["off", "y"]] = (-60, 1), (800, 1)
    fit = hd.feglm("y ~ x1", frame, family, offset="off")
    eta = fit.predict(type="link")
    with np.errstate(all="ignore"):
        rate = np.exp(eta)
        success, failure = {
            "logit": (special.log_expit(eta), special.log_expit(-eta)),
            "probit": (special.log_ndtr(eta), special.log_ndtr(-eta)),
            "cloglog": (np.log(-np.expm1(-rate)), -rate),
        }[family]
    assert fit.stats.loglik == pytest.approx(np.where(frame.y, success, failure).sum(), rel=1e-11)
    assert fit.nobs == 900


def test_heavy_tails_and_a_rare_strong_dummy_converge():
    rng = np.random.default_rng(0)
    frame = outcomes("poisson", rows=3000, firms=60)
    frame["y"] = np.exp(frame.x1 + 4 * np.sin(frame.firm) + 3 * rng.normal(size=3000)) * (rng.random(3000) < 0.6)
    fit = hd.fepois("y ~ x1 + x2 | worker + firm", frame)
    assert abs(fit.resid().groupby(frame.firm).sum() / frame.y.groupby(frame.firm).sum()).max() < 1e-4
    rare = pd.DataFrame({"d": np.arange(100_000) < 10, "y": np.isin(np.arange(100_000), [*range(9), 50, 60])})
    assert hd.feglm("y ~ d", rare, "logit").coef().iloc[1] == pytest.approx(np.log(9 * 99_988 / 2), rel=1e-9)


def test_a_model_of_effects_alone():
    frame = outcomes("poisson")
    fit = hd.fepois("y ~ 1 | firm", frame)
    np.testing.assert_allclose(np.exp(fit.fixef()["firm"]), frame.groupby("firm").y.mean(), rtol=1e-9)
    assert "Poisson" in str(fit)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_text_and_boolean_outcomes(tmp_path, suffix):
    frame = outcomes("logit")
    fit = hd.feglm("y ~ x1 | firm", frame, "logit")
    folder = write_parts(frame.assign(word=np.where(frame.y, "yes", "no"), flag=frame.y > 0), tmp_path, 2, suffix)
    worded = hd.feglm("word ~ x1 | firm", folder, "logit")
    same(worded, fit)
    same(hd.feglm("flag ~ x1 | firm", folder, "logit"), fit)
    assert "1 where word is 'yes'" in str(worded)
    np.testing.assert_allclose(worded.resid().compute(), fit.resid(), atol=1e-8)
    ordered = frame.assign(y=pd.Categorical(np.where(frame.y, "high", "low"), ["low", "high"]))
    same(hd.feglm("y ~ x1 | firm", ordered, "logit"), fit)


def test_several_outcomes_and_a_split():
    frame = outcomes("poisson", workers=300).assign(z=lambda f: f.y * f.d)
    fits = hd.fepois("y + z ~ csw(x1, x2) | worker", frame, offset="log(w)")
    same(fits["z ~ x1 + x2 | worker"], hd.fepois("z ~ x1 + x2 | worker", frame.assign(lw=np.log(frame.w)), offset="lw"))
    part = next(iter(hd.fepois("y ~ x1 | firm", frame, split="kind").values()))
    same(part.partial_effects(), hd.fepois("y ~ x1 | firm", frame[frame.kind == "a"]).partial_effects())
    assert "McFadden" in hd.etable([fits, hd.feols("y ~ x1", frame)])


@pytest.mark.parametrize(
    ("family", "change", "options", "error", "words"),
    [
        ("logit", 2, {}, hd.DataError, "'y' holds 2"),
        ("probit", -0.5, {}, hd.DataError, "'y' holds -0.5"),
        ("poisson", -3, {}, hd.DataError, "'y' holds -3"),
        ("gamma", 0, {}, hd.DataError, "above zero"),
        ("poisson", 1, {"iwls_maxiter": 1}, hd.ConvergenceError, r"deviance went \d+"),
        ("poisson", 1, {"offset": "nope"}, hd.FormulaError, "nope"),
        ("poisson", 1, {"information": "seen"}, hd.FormulaError, "observed"),
    ],
)
def test_bad_input(family, change, options, error, words):
    frame = outcomes(family).astype({"y": float})
    frame.loc[5, "y"] = change
    with pytest.raises(error, match=words):
        hd.feglm("y ~ x1 | firm", frame, family, **options)


def test_more_bad_input():
    frame = outcomes("logit")
    for formula, family, data, words in [
        ("kind ~ x1", "logit", frame, "two values"),
        ("y ~ x1", "logit", frame.assign(y=0), "nothing to explain"),
        ("d ~ x1 | worker", "logit", frame.assign(d=frame.worker % 2), "does not vary"),
        ("y ~ 1 | firm | x1 ~ x2", "logit", frame, "Instruments"),
        ("y ~ x1", "logot", frame, "Did you mean 'logit'"),
    ]:
        with pytest.raises(hd.HdfeError, match=words):
            hd.feglm(formula, data, family)


def test_saving_progress_and_the_command(tmp_path, capsys):
    frame, events = outcomes("logit"), []
    folder = write_parts(frame, tmp_path / "data", 2)
    fit = hd.feglm("y ~ x1 + d | worker", folder, "logit", {"CRV1": "firm"}, offset="off", progress=events.append)
    assert [e.iteration for e in events if e.stage == "maximise" and e.iteration] == [*range(1, fit.run.iterations + 1)]
    fit.bias_corrected().save(tmp_path / "fit.json")
    for copy in (hd.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit.bias_corrected()))):
        assert str(copy) == str(fit.bias_corrected())
        same(copy.partial_effects(), fit.bias_corrected().partial_effects())
    flags = "--family logit --cluster firm --offset off --bias-correction analytical --partial-effects average --json"
    assert run(["fit", "y ~ x1 + d | worker", folder, *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["partial_effects"]["coefficients"][0]["estimate"] == pytest.approx(copy.partial_effects().coef().x1)
    assert run(["fit", "y ~ x1", folder, "--family", "logit", "--iwls-maxiter", "1"]) == 3
    assert run(["fit", "y ~ x1", folder, "--offset", "off"]) == 2
    fit = hd.feglm("y ~ x1", frame, "logit")
    frame.loc[3, "y"] = 1 - frame.y[3]
    with pytest.raises(hd.DataError, match="changed"):
        hd.feglm("y ~ x1", folder, "logit", progress=lambda _: write_parts(frame, tmp_path / "data", 2))


def test_a_saved_fit_of_the_first_format_opens():
    fit = hd.load(Path(__file__).parents[1] / "data" / "glm-v1.json")
    same(fit, hd.feglm("y ~ x1 + d | worker", outcomes("logit"), "logit", {"CRV1": "firm"}, offset="off"))
    assert "z value" in str(fit)


def test_the_scale_of_weights_wrapped_outcomes_and_rereading_a_subset():
    frame = outcomes("logit").assign(tiny=lambda f: f.w * 1e-15)
    same(*(hd.feglm("I(y) ~ x1 | firm", frame, "logit", "hetero", weights=name) for name in ("w", "tiny")))
    large = frame.assign(y=1e9 + frame.x1 + frame.x2)
    same(hd.feglm("y ~ x1", large, "gaussian", precision="float32", ssc=PLAIN), hd.feols("y ~ x1", large), 1e-5)
    frame.loc[(frame.kind == "b") & (frame.n == 1), "x2"] = np.nan
    fit = hd.feglm("y ~ csw(x1, x2) | firm", frame, "logit", split="kind")["y ~ x1 + x2 | firm (kind = a)"]
    same(fit.with_vcov("hetero"), hd.feglm("y ~ x1 + x2 | firm", frame[frame.kind == "a"], "logit", "hetero"))


@pytest.mark.parametrize(
    "terms", ["x1 + kind", "x1 + kind | worker + year", "x1 + I(w > 2.99)", "x1 + x2 + I(x1 - x2) | year"]
)
def test_starting_on_a_few_shards_changes_only_the_rounds(terms, monkeypatch):
    frame = outcomes("logit", rows=40_000, workers=2000)
    with shard_rows(4000):
        wanted = hd.feglm(f"y ~ {terms}", frame, "logit")
        monkeypatch.setattr("hdfe_dask.estimators.glm.start._MANY_ROWS", 0)
        fit = hd.feglm(f"y ~ {terms}", frame, "logit")
        effects = fit.partial_effects(variables="x1") if "x1 - x2" not in terms else None
    same(fit, wanted, 1e-6)
    if effects is not None:
        np.testing.assert_allclose(effects.tidy(), wanted.partial_effects(variables="x1").tidy(), rtol=1e-5, atol=1e-12)
    assert fit.run.passes > wanted.run.passes


@pytest.mark.parametrize("size", [40, 1e4])
@pytest.mark.parametrize("effects", ["0", "year"])
def test_an_outlier_beyond_the_first_few_shards(size, effects, monkeypatch):
    frame = outcomes("poisson", rows=40_000, workers=2000)
    frame.loc[21_000, ["x1", "y"]] = size * np.sign(hd.fepois("y ~ x1", frame).coef().x1), 1
    with shard_rows(4000):
        wanted = hd.fepois(f"y ~ x1 + x2 | {effects}", frame)
        monkeypatch.setattr("hdfe_dask.estimators.glm.start._MANY_ROWS", 0)
        fit = hd.fepois(f"y ~ x1 + x2 | {effects}", frame)
    same(fit, wanted, 1e-6)
    assert fit.run.iterations == wanted.run.iterations
