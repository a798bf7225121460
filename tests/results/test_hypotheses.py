"""Tests as people type them, the delta method, joint bands, and the partial effects of linear fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdfe_dask as hd
from tests.support.data import located, shard_rows

FRAME = located().assign(**{"net pay": lambda own: own.z1, "a = b, c": lambda own: own.z2, "2": lambda own: own.z3})


@pytest.fixture(scope="module")
def fit():
    terms = "x1 + x2 + x1:x2 + I(x1 ** 2) + log(w) + kind + i(n) + `net pay` + `a = b, c` + `2`"
    return hd.feols(f"y ~ {terms}", FRAME, {"CRV1": "worker"})


@pytest.mark.parametrize(
    ("text", "rows", "targets"),
    [
        ("x1 = x2", [{"x1": 1, "x2": -1}], [0]),
        ("x1 == 1, x2 + 2*x1:x2 = -.5e1", [{"x1": 1}, {"x2": 1, "x1:x2": 2}], [1, -5]),
        ("kind[T.b] = kind[T.c] = 0", [{"kind[T.b]": 1}, {"kind[T.c]": 1}], [0, 0]),
        (["n::2 - n::3", "I(x1**2)/4 = log( w )"], [{"n::2": 1, "n::3": -1}, {"I(x1 ** 2)": 1, "log(w)": -4}], [0, 0]),
        ("net pay = a = b, c", [{"net pay": 1, "a = b, c": -1}], [0]),
        ("(`2` - Intercept) * 2 = 2", [{"2": 1, "Intercept": -1}], [1]),
    ],
)
def test_text_is_the_matrix_that_it_spells(fit, text, rows, targets):
    matrix = [[row.get(name, 0) for name in fit.coef().index] for row in rows]
    assert fit.wald_test(text) == pytest.approx(fit.wald_test(matrix, targets))


def test_labelled_restrictions_go_by_their_labels(fit):
    wanted, backwards = fit.wald_test("x1 = x2"), pd.Series(0.0, fit.coef().index[::-1])
    backwards[["x1", "x2"]] = 1, -1
    for given in (backwards, backwards.to_frame().T, pd.Series({"x2": -1, "x1": 1})):
        assert fit.wald_test(given) == pytest.approx(wanted)
    assert fit.wald_test(pd.DataFrame([backwards.to_numpy()[::-1]])) == pytest.approx(wanted)
    for names in (pd.Index(["x2", "x1"]), np.array(["x2", "x1"]), pd.Series(["x2", "x1"])):
        assert fit.wald_test(names) == pytest.approx(fit.wald_test("x1 = x2 = 0"))
    with pytest.raises(hd.FormulaError, match=r"'X2' does not.*Did you mean 'x2'"):
        fit.wald_test(pd.Series({"x1": 1, "X2": -1}))


def test_the_delta_method(fit):
    b, v = fit.coef()[["x1", "x2"]].to_numpy(), fit.covariance().loc[["x1", "x2"], ["x1", "x2"]].to_numpy()
    gradient = np.array([[1 / b[1], -b[0] / b[1] ** 2], [100 * np.exp(b[0]), -2 * b[1]]])
    found = fit.delta({"ratio": "x1 / x2", "other": "100 * (np.exp(x1) - 1) - x2^2"})
    np.testing.assert_allclose(found.coef(), [b[0] / b[1], 100 * np.expm1(b[0]) - b[1] ** 2])
    np.testing.assert_allclose(found.covariance(), gradient @ v @ gradient.T)
    assert list(fit.delta("x1 / x2, -x1").tidy().index) == ["x1 / x2", "-x1"]
    assert fit.wald_test("x1 / x2 = 1").statistic == pytest.approx(((found.coef() - 1) / found.se()).ratio ** 2)
    assert "ratio" in str(found)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1 = x3", "no coefficient 'x3'"),
        ("x11", "no coefficient 'x11'. Did you mean 'x1'"),
        ("x2:x1", "no coefficient 'x2:x1'"),
        ("kind[T.z] = 0", r"no coefficient 'kind\[T.z\]'"),
        ("I(x2 ** 2) = 0", r"no coefficient 'I\(x2 \*\* 2\)'"),
        ("__import__('os')", "no coefficient"),
        ("x1 > x2", "Cannot read"),
        ("x1 x2", "Cannot read"),
        ("x1 =", "Cannot read"),
        ("1 = 1", "has no coefficient"),
        ("x1 = x1", "repeat each other"),
        ("x1 / 0", "not finite"),
    ],
)
def test_bad_text_is_refused(fit, text, message):
    with pytest.raises(hd.HdfeError, match=message):
        fit.wald_test(text)


def test_a_joint_band_covers_all_at_once(fit):
    band = fit.confint(0.1, joint=True, drop="Intercept")
    reach, names = ((band.iloc[:, 1] - fit.coef()) / fit.se()).dropna(), band.index
    covariance = fit.covariance().loc[names, names] / np.outer(fit.se()[names], fit.se()[names])
    draws = stats.multivariate_t(shape=covariance, df=fit.variance.df, seed=1).rvs(100_000)
    assert (np.abs(draws).max(axis=1) < reach.mean()).mean() == pytest.approx(0.9, abs=0.004)
    assert reach.std() < 1e-9
    assert fit.confint(joint=True, keep="^x1$").equals(fit.confint().loc[["x1"]])
    twice = fit.delta("x1, 2 * x1")
    np.testing.assert_allclose(twice.confint(joint=True), twice.confint())


@pytest.mark.parametrize("at", ["average", "mean"])
def test_linear_partial_effects_go_through_polynomials_and_products(at):
    with shard_rows(120):
        fit = hd.feols("y ~ x1 * x2 + I(x1 ** 3) + kind + kind:x2 | firm", FRAME, "hetero", weights="w")
        found = fit.partial_effects(at)
    x1, x2, squares, b, c = (
        float(np.average(own, weights=FRAME.w))
        for own in (FRAME.x1, FRAME.x2, FRAME.x1**2, FRAME.kind == "b", FRAME.kind == "c")
    )
    slope = {name[name.index("[T.") + 3]: name for name in fit.coef().index if ":" in name and "kind" in name}
    wanted = {
        "x1": f"x1 + {x2} * x1:x2 + {3 * (squares if at == 'average' else x1**2)} * I(x1 ** 3)",
        "x2": f"x2 + {x1} * x1:x2 + {b} * {slope['b']} + {c} * {slope['c']}",
        **{f"kind[T.{own}]": f"kind[T.{own}] + {x2} * {slope[own]}" for own in "bc"},
    }
    np.testing.assert_allclose(found.tidy().loc[list(wanted)], fit.delta(wanted).tidy(), rtol=1e-8)


def test_linear_partial_effects_with_instruments_and_absorbed_variables():
    fit = hd.feols("y ~ x1:region | firm | d1 + I(d1 ** 2) ~ z1 + I(z1 ** 2)", FRAME)
    found = fit.partial_effects()
    assert list(found.coef().index) == ["d1", "x1"]
    assert "region" in found.notes[0]
    np.testing.assert_allclose(found.tidy()[:1], fit.delta(f"d1 + {2 * FRAME.d1.mean()} * I(d1 ** 2)").tidy())
    with pytest.raises(hd.FormulaError, match="must be a name or a list"):
        fit.partial_effects(variables=3)
    stage = fit.first_stage["d1"]
    wanted = stage.delta(f"z1 + {2 * FRAME.z1.mean()} * I(z1 ** 2)")
    np.testing.assert_allclose(stage.partial_effects(variables="z1").tidy(), wanted.tidy())
