"""Partial effects against finite differences of a fit with dummy variables, and the bias corrections."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import hdfe_dask as hd
from hdfe_dask.partitioning import plan
from tests.support.data import shard_rows
from tests.support.likelihoods import FAMILIES, outcomes, sandwich

TERMS = "x1 + I(x1 ** 2) + log(w) * d + kind + kind:x2 + I(x2 > 1)"


def delta_method(result, covariance, effect):
    estimates, steps = np.asarray(result.params), 1e-6 * np.eye(len(result.params))
    gradient = np.array([effect(estimates + step) - effect(estimates - step) for step in steps]) / 2e-6
    return effect(estimates), np.sqrt(gradient @ np.asarray(covariance) @ gradient)


@pytest.mark.parametrize("family", ["probit", "poisson"])
@pytest.mark.parametrize(("effects", "few_levels"), [([], 0), (["cohort", "year"], 0), (["cohort", "year"], 512)])
@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "firm"}])
@pytest.mark.parametrize("at", ["average", "mean"])
def test_the_delta_method_through_every_term(family, effects, few_levels, vcov, at, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few_levels)
    frame = outcomes(family).assign(big=lambda f: 1.0 * (f.x2 > 1))
    with shard_rows(300):
        fit = hd.feglm(
            f"y ~ {TERMS} | {' + '.join(effects) or 0}",
            frame,
            family,
            vcov,
            weights="n",
            offset="off",
            ssc=hd.ssc(False, G_adj=False),
        )
        found = fit.partial_effects(at).tidy()
    # Written in numbers, so that the factors can be set to their shares.
    flat = pd.get_dummies(frame, columns=["kind", *effects], dtype=float)
    dummies = [name for effect in effects for name in flat.filter(like=f"{effect}_").columns[1:]]
    spec = " + ".join(
        ["x1 + I(x1 ** 2) + log(w) * d + kind_b + kind_c + (kind_a + kind_b + kind_c):x2 + big", *dummies]
    )
    result = sm.GLM(frame.y, formulaic.model_matrix(spec, flat), FAMILIES[family], frame.off, var_weights=frame.n).fit(
        tol=1e-13
    )
    rows, weights = (
        (flat, frame.n) if at == "average" else (flat.mul(frame.n, axis=0).sum().to_frame().T / frame.n.sum(), [1])
    )
    terms, offset, weights = formulaic.Formula(spec), rows.off.to_numpy(), np.asarray(weights)
    inverse = {"probit": special.ndtr, "poisson": np.exp}[family]

    def between(high, low, width):
        ends = [np.array(terms.get_model_matrix(rows.assign(**end), output="numpy")) for end in (high, low)]
        means = [lambda b, x=x: np.average(inverse(x @ b + offset), weights=weights) for x in ends]
        return lambda b: (means[0](b) - means[1](b)) / width

    level = {k: {f"kind_{other}": 1.0 * (other == k) for other in "abc"} for k in "abc"}
    wanted = {x: between({x: rows[x] + 1e-4}, {x: rows[x] - 1e-4}, 2e-4) for x in ("x1", "w", "x2")}
    wanted |= {"d": between({"d": 1}, {"d": 0}, 1), "I(x2 > 1)": between({"big": 1}, {"big": 0}, 1)}
    wanted |= {f"kind[T.{k}]": between(level[k], level["a"], 1) for k in "bc"}
    covariance = result.cov_params() if vcov == "iid" else sandwich(result, frame.firm)
    assert set(found.index) == set(wanted)
    for name, effect in wanted.items():
        np.testing.assert_allclose(
            found.loc[name].iloc[:2], delta_method(result, covariance, effect), rtol=2e-5, err_msg=name
        )


def test_splines_choices_and_what_is_not_identified():
    frame = outcomes("logit").assign(female=lambda f: f.worker % 2)
    fit = hd.feglm("y ~ poly(x1, 2) + scale(x2) + female + female:w + i(kind, ref='b') | worker", frame, "logit")
    plain = hd.feglm("y ~ x1 + I(x1 * x1) + x2 + female:w + C(kind, contr.treatment('b')) | worker", frame, "logit")
    effects = fit.partial_effects()
    assert list(effects.coef().index) == ["x1", "x2", "kind::a", "kind::c", "w"]
    np.testing.assert_allclose(effects.tidy(), plain.partial_effects().tidy(), rtol=1e-6)
    assert "female" in effects.notes[0]
    pd.testing.assert_frame_equal(fit.partial_effects(variables="x2").tidy(), effects.tidy().loc[["x2"]])
    assert len(effects.plot().axes[0].get_yticklabels()) == 5
    spline = hd.feglm("y ~ bs(x1, df=3)", frame, "logit").partial_effects()
    np.testing.assert_allclose(
        spline.tidy(), hd.feglm("y ~ poly(x1, 3)", frame, "logit").partial_effects().tidy(), rtol=1e-5
    )
    with pytest.raises(hd.FormulaError, match="Did you mean 'x2'"):
        fit.partial_effects(variables=["X2"])


def short_panel(seed, units=4000, periods=8, unbalanced=False):
    rng = np.random.default_rng(seed)
    unit, year = np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)
    effect = rng.normal(size=units)[unit] * 0.5 + 0.05 * year
    x = rng.normal(size=len(unit)) + 0.5 * effect
    frame = pd.DataFrame(
        {"unit": unit, "year": year, "x": x, "y": 1 * (0.5 * x + effect + rng.logistic(size=len(x)) > 0)}
    )
    if unbalanced:  # spells of about eight periods that start at different times
        frame = frame.assign(year=year + unit % 7)[year < periods - unit % 5]
    return frame


@pytest.mark.parametrize(("effects", "unbalanced"), [("unit", False), ("unit + year", True)])
def test_each_correction_removes_most_of_the_bias(effects, unbalanced):
    fit = hd.feglm(f"y ~ x | {effects}", short_panel(0, 100_000, 8 + 2 * unbalanced, unbalanced), "logit")
    bias = fit.coef().x - 0.5
    assert bias > 6 * fit.se().x
    for method in ("analytical", "jackknife", "crossover"):
        assert (
            abs(fit.bias_corrected(method, time="year").coef().x - 0.5)
            < (0.2 if method == "analytical" else 0.5) * bias
        )


@pytest.mark.parametrize("effects", ["unit", "unit + year"])
def test_the_jackknives_are_their_formulas(effects, cluster):
    frame, formula = short_panel(1, 300).sample(frac=1, random_state=0), f"y ~ x | {effects}"
    early, first = frame.year < 4, frame.unit < 150

    parts = [
        [hd.feglm(formula, frame[marks == side], "probit") for side in (True, False)]
        for marks in (early, first, early == first)
    ]
    by_period, by_unit, across = (np.mean([half.coef().x for half in own]) for own in parts)

    with shard_rows(1300 if effects == "unit" else 700):
        fit = hd.feglm(formula, frame, "probit", client=cluster if effects == "unit" else None)
        split, crossed = (
            fit.bias_corrected(method, "year" if effects == "unit" else None) for method in ("jackknife", "crossover")
        )
    whole = fit.coef().x
    assert split.coef().x == pytest.approx(2 * whole - by_period + (effects != "unit") * (whole - by_unit), rel=1e-7)
    assert crossed.coef().x == pytest.approx(2 * whole - across, rel=1e-7)
    plain = hd.feglm(formula, frame, "probit")
    for at in ("average", "mean"):
        own, by_period, by_unit, across = (
            np.mean([half.partial_effects(at).coef().x for half in fits]) for fits in ([plain], *parts)
        )
        wanted = 2 * own - by_period + (effects != "unit") * (own - by_unit)
        assert split.partial_effects(at).coef().x == pytest.approx(wanted, rel=1e-6)
        assert crossed.partial_effects(at).coef().x == pytest.approx(2 * own - across, rel=1e-6)


def test_the_analytical_correction_with_weights_and_written_links():
    frame = short_panel(2, 600).assign(ten=10.0, n=lambda f: 1 + f.year % 2)
    wanted = hd.feglm("y ~ x | unit + year", frame, "probit").bias_corrected().coef().x
    for family, weights in (("probit", "ten"), (hd.Family(special.ndtr), None)):
        assert hd.feglm(
            "y ~ x | unit + year", frame, family, weights=weights
        ).bias_corrected().coef().x == pytest.approx(wanted, rel=1e-7)
    counted = hd.feglm("y ~ x | unit", frame, "logit", weights="n", weights_type="fweights").bias_corrected()
    repeated = hd.feglm("y ~ x | unit", frame.loc[frame.index.repeat(frame.n)], "logit").bias_corrected()
    np.testing.assert_allclose(counted.tidy(), repeated.tidy(), rtol=1e-6)
    for call, words in [
        (lambda: counted.bias_corrected(), "already"),
        (lambda: hd.feglm("y ~ x", frame, "logit").bias_corrected(), "one or two"),
        (lambda: hd.feglm("y ~ x | unit", frame, "logit").bias_corrected("jackknife"), "time="),
        (
            lambda: hd.feglm("y ~ x + C(year) | unit", frame, "logit").bias_corrected("jackknife", "year"),
            "cannot estimate",
        ),
    ]:
        with pytest.raises(hd.HdfeError, match=words):
            call()


def test_derivatives_at_zeros_and_jumps_and_under_several_spellings():
    frame = outcomes("poisson").assign(sales=lambda f: (f.w - 1).clip(0) * 1e9, age=lambda f: f.year - 1940)
    frame["plan"] = frame.kind.map({"a": "Basic", "b": "None", "c": "Premium"})
    fit = hd.fepois(
        "y ~ log1p(sales) + poly(sales, 2) + age + I((age >= 62) * age) + I(age // 2)", frame, precision="float32"
    )
    (_, logged, _, _, age, older, _), mean, effects = fit.coef(), fit.predict(), fit.partial_effects().coef()
    assert effects.sales == pytest.approx((mean * logged / (1 + frame.sales)).mean(), rel=1e-4)
    assert effects.age == pytest.approx((mean * (age + older * (frame.age >= 62))).mean(), rel=1e-4)
    for spelt, plain in (("plan + i(plan, x1)", "kind + kind:x1"), ("x1 + C(d) + d:x1", "x1 + d + d:x1")):
        found = (hd.fepois(f"y ~ {terms}", frame).partial_effects().tidy() for terms in (spelt, plain))
        np.testing.assert_allclose(*found, rtol=1e-7)


@pytest.mark.parametrize("method", ["jackknife", "crossover"])
def test_the_halves_hold_the_fits_own_rows(method):
    frame = short_panel(3, 600).assign(
        sex=lambda f: f.unit % 3 > 0, kind=lambda f: np.array(list("abbc"))[f.index * 7 % 11 % 4]
    )
    frame.loc[frame.kind == "c", "y"] = 0
    part = list(hd.feglm("y ~ x + kind | unit + year", frame, "logit", split="sex").values())[1]
    alone = hd.feglm("y ~ x + kind | unit + year", frame[frame.sex & (frame.kind != "c")], "logit")
    np.testing.assert_allclose(part.bias_corrected(method).coef(), alone.bias_corrected(method).coef(), rtol=1e-7)


def test_separated_pairs_count_as_zero(monkeypatch):
    monkeypatch.setattr("hdfe_dask.partitioning.components._MANY_LEVELS", 0)
    frame = outcomes("poisson", 1, rows=150, firms=35).assign(y=lambda f: f.y * (f.n > 1))
    fit = hd.fepois("y ~ x1 | worker + firm", frame, fixef_rm="none")
    assert fit.dropped.separated
    assert fit.partial_effects().coef().x1 == pytest.approx(fit.coef().x1 * frame.y.mean())


@pytest.mark.parametrize("method", ["analytical", "jackknife"])
def test_a_correction_does_not_inflate_the_errors_of_large_clusters(method):
    rng, unit = np.random.default_rng(0), np.arange(8000).repeat(8)
    frame = pd.DataFrame(
        {"unit": unit, "t": np.tile(np.arange(8), 8000), "state": unit % 20, "x": rng.normal(size=64_000)}
    )
    frame["y"] = frame.x + rng.normal(size=8000)[unit] + rng.logistic(size=64_000) > 0
    fit = hd.feglm("y ~ x | unit", frame, "logit", {"CRV1": "state"})
    corrected = fit.bias_corrected(method, time="t")
    assert 0.8 < corrected.se().x / fit.se().x < 1.1
    assert 0.8 < corrected.partial_effects().se().x / fit.partial_effects().se().x < 1.3
    assert corrected.with_vcov({"CRV1": "state"}).se().x == pytest.approx(corrected.se().x, rel=1e-6)
    assert "1 where y is 'True'" in str(fit)
    with pytest.raises(hd.DataError, match="'state' does not vary within any unit"):
        fit.bias_corrected("jackknife", time="state")


@pytest.mark.parametrize("few_levels", [0, 512])
@pytest.mark.parametrize(
    ("terms", "wanted"),
    [
        ("x1 + x1:female", ["x1"]),
        ("x1 + x1:x2", ["x1", "x2"]),
        ("x1 + female:post", ["x1"]),
        ("x1 + i(year, female, ref=2001)", ["x1"]),
        ("x1 + log(age)", ["x1"]),
        ("x1 + log(w)", ["x1", "w"]),
    ],
)
def test_a_variable_that_the_effects_absorb_has_no_effect(terms, wanted, few_levels, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few_levels)
    frame = outcomes("poisson")
    period, person = (frame[name].rank(method="dense") for name in ("year", "worker"))
    frame = frame.assign(year=2000 + period, female=person % 2, post=1 * (period > 2), age=20 + person % 30 + period)
    with shard_rows(300):
        found = hd.fepois(f"y ~ {terms} | worker + year", frame).partial_effects()
    assert list(found.coef().index) == wanted
    assert ("absorbed" in str(found)) == (len(wanted) == 1)


@pytest.mark.parametrize(
    ("terms", "name", "column", "ends"),
    [
        ("kind + I(x1 * (kind == 'b'))", "kind[T.b]", "kind", "ab"),
        ("kind + x1:I(kind == 'a')", "kind[T.c]", "kind", "ac"),
        ("C(n) + x1:I(n == 2)", "C(n)[T.2]", "n", (1, 2)),
        ("d + I(d * (x1 > 0))", "d", "d", (0, 1)),
        ("I(x1 > 0) + I(x2 * (x1 > 0))", "I(x1 > 0)", "x1", (-1, 1)),
        ("C(x1 > 0) + I(x2 * (x1 > 0))", "C(x1 > 0)[T.True]", "x1", (-1, 1)),
    ],
)
def test_a_difference_moves_every_term_that_holds_the_variable(terms, name, column, ends):
    frame = outcomes("logit")
    fit = hd.feglm(f"y ~ {terms}", frame, "logit")
    low, high = (fit.predict(frame.assign(**{column: end})).mean() for end in ends)
    effects = fit.partial_effects().coef()
    assert effects[name] == pytest.approx(high - low, rel=1e-7)
    assert not any("==" in own for own in effects.index)


@pytest.mark.parametrize(
    ("terms", "words"), [("d + C(d * (n > 1))", "cannot follow: d."), ("sqrt(count)", "at 0: count.")]
)
def test_an_effect_that_cannot_be_given_is_left_out_with_its_reason(terms, words):
    frame = outcomes("logit").assign(count=lambda f: f.n - 1)
    found = hd.feglm(f"y ~ x1 + {terms} | year", frame, "logit", {"CRV1": "firm"}).partial_effects()
    assert found.notes[0].endswith(words)
    assert np.isfinite(found.tidy()).all(axis=None)


def test_singletons_leave_an_average_whatever_their_outcome():
    frame = outcomes("poisson").assign(worker=lambda f: f.worker.where(f.index % 3 > 0, -1 - f.index))
    others = frame[frame.groupby("worker").y.transform("size") > 1]
    fit = hd.fepois("y ~ x1 | worker", frame)
    assert fit.dropped.singleton == len(frame) - len(others)
    assert fit.partial_effects().coef().x1 == pytest.approx(fit.coef().x1 * others.y.mean())


@pytest.mark.parametrize("few_levels", [0, 10_000])
@pytest.mark.parametrize("size", [1, 2, 20])
def test_an_effect_that_nests_the_units_adds_no_bias(size, few_levels, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few_levels)
    frame = short_panel(4, 200).assign(home=lambda f: f.unit // size)
    with shard_rows(450):
        alone, both = (hd.feglm(f"y ~ x | {own}", frame, "logit").bias_corrected() for own in ("unit", "home + unit"))
    assert both.coef().x == pytest.approx(alone.coef().x, rel=1e-6)


def test_a_jackknife_must_divide_the_second_effect():
    frame = short_panel(5, 400).assign(across=lambda f: f.unit % 4, along=lambda f: f.unit // 100)
    formula = "y ~ x | unit + across^year"
    fit = hd.feglm(formula, frame, "logit")
    halves = (frame.year < 4, frame.year >= 4, frame.unit < 200, frame.unit >= 200)
    wanted = 3 * fit.coef().x - sum(hd.feglm(formula, frame[own], "logit").coef().x for own in halves) / 2
    assert fit.bias_corrected("jackknife", "year").coef().x == pytest.approx(wanted, rel=1e-6)
    for method in ("jackknife", "crossover"):
        with pytest.raises(hd.DataError, match=r"levels of along\^year whole"):
            hd.feglm("y ~ x | unit + along^year", frame, "logit").bias_corrected(method, "year")


@pytest.mark.parametrize(
    ("family", "effects", "wanted"),
    [
        ("logit", "unit", [0.09688668173, 0.05791963874]),
        ("logit", "unit + year", [0.09516054351, 0.05793450596]),
        ("probit", "unit", [0.09711922815, 0.05997761722]),
        ("probit", "unit + year", [0.0953891539, 0.05951591778]),
    ],
)
def test_corrected_effects_equal_alpacas(family, effects, wanted):
    """From getAPEs(biasCorr(fit)) in alpaca 0.3.5, with its bias term averaged over all rows as its effects are."""
    frame = short_panel(3, 400).assign(
        d=lambda f: 1 * (np.sin(f.index * 3.0) + 0.3 * f.y > 0.2), n=lambda f: 1 + f.year % 2
    )
    with shard_rows(900):
        found = hd.feglm(f"y ~ x + d | {effects}", frame, family).bias_corrected().partial_effects()
    np.testing.assert_allclose(found.coef(), wanted, rtol=1e-6)
    weighted, repeated = (
        hd.feglm(f"y ~ x + d | {effects}", rows, family, **options).bias_corrected().partial_effects("mean").coef()
        for rows, options in (
            (frame, {"weights": "n", "weights_type": "fweights"}),
            (frame.loc[frame.index.repeat(frame.n)], {}),
        )
    )
    np.testing.assert_allclose(weighted, repeated, rtol=1e-6)


@pytest.mark.parametrize(("effects", "shift"), [("unit", 0), ("unit + year", -3)])
def test_corrected_effects_are_near_the_truth(effects, shift, tmp_path):
    rng, unit, year = np.random.default_rng(0), np.arange(20_000).repeat(10), np.tile(np.arange(10), 20_000)
    own = rng.normal(size=20_000)[unit]
    x = 0.5 * own + rng.normal(size=len(unit))
    chance = 1 / (1 + np.exp(-x - own - shift))
    pd.DataFrame({"unit": unit, "year": year, "x": x, "y": rng.random(len(x)) < chance}).to_parquet(
        tmp_path / "t.parquet"
    )
    fit = hd.feglm(f"y ~ x | {effects}", tmp_path / "t.parquet", "logit")
    for method in ("analytical", "jackknife"):
        fit.bias_corrected(method, "year").save(tmp_path / "fit.json")
        found = hd.load(tmp_path / "fit.json").partial_effects()
        assert found.coef().x == pytest.approx((chance * (1 - chance)).mean(), rel=0.04)
