"""Designs built a shard at a time equal formulaic's on the whole table."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from tests.support.data import panel, shard_rows, write_parts


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * x2 + I(x1 ** 2) + log(w) + np.sqrt(w) + {x1 + 2 * exp(-w)}",
        "kind + C(firm)",
        "0 + kind + x1",
        "kind * x1",
        "kind:x1 + C(region):x2",
        "kind * C(region) * x1",
        "kind:C(region)",
        "kind / x1",
        "(x1 + x2 + w) ** 2 - x1:w",
        "C(kind, contr.treatment(base='c')) + C(region, Treatment(2))",
        "C(kind, contr.sum) * x1 + C(region, contr.poly) + C(cohort, contr.helmert(scale=True))",
        "C(kind, levels=['c', 'a', 'b'])",
        "C(year // 2) + C(x1 > 0)",
        "I(kind == 'a') + I((x1 > 0) & ~(x2 > 1)) + np.where(x1 > 1, x2, 0) + I(firm.isin([1, 2]))",
        "np.clip(x1, -1, 1) + np.maximum(x2, 0) + x1.abs() + np.round(w, 1) + w.astype(int)",
        "scale(x1) + center(x2):w + standardize(w) + scale(n, center=False)",
        "I((x1 - x1.mean()) ** 2) + I(x2 / x2.std()) + I(w / np.std(w)) + I(x1 > x1.median())",
        "I(x1 / x1.max() + n / n.sum()) + I(w > w.quantile(0.9)) + log(x2 - x2.min() + 1)",
        "poly(x1, 3) + poly(year, 2):kind",
        "poly(w, 2, raw=True)",
        "bs(x1, df=6) + bs(n, degree=1, knots=[2])",
        "0 + cr(x1, knots=[-1, 0, 1])",
        "2:x1 + Q('x2')",
    ],
)
def test_columns_equal_formulaic(terms, frame):
    frame = frame.sort_values(["kind", "x1"])
    design = formulaic.model_matrix(terms, frame).astype(float)
    with shard_rows(70):
        fit = hd.feols(f"y ~ {terms}", frame)
    assert list(fit.coef().index) == list(design.columns)
    np.testing.assert_allclose(fit.coef(), np.linalg.lstsq(design, frame.y)[0], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x11", "Column 'x11' is not in the table. Did you mean 'x1'"),
        ("y ~ x1 | Firm", "Did you mean 'firm'"),
        ("y x1", "needs an outcome"),
        ("~ x1", "needs an outcome"),
        ("y ~ ", "needs an outcome"),
        ("y ~ x1 +", "a term is missing"),
        ("y ~ x1 x2", "Cannot read"),
        ("y ~ log(x1", "never closed"),
        ("y ~ x1) | firm", "closes nothing"),
        ("y ~ `x1", "never closed"),
        ("y ~ x1 | ", "Cannot read the fixed effect"),
        ("y ~ x1 | firm * year", "'a\\^b' for a combination"),
        ("y ~ x1 | firm | year | kind", "too many parts"),
        ("y ~ y + x1", "both the outcome and a regressor"),
        ("y ~ 0", "nothing to estimate"),
        ("y ~ x1 | firm[x2][w]", "Cannot read the fixed effect"),
        ("y ~ sw(x1) + sw(x2)", "more than one stepwise"),
        ("log(w) - log(n) ~ x1", "Put arithmetic inside I"),
        ("(y - x2) ~ x1", "Put arithmetic inside I"),
        ("y ~ x1 | firm[w, w^2]", "Put arithmetic inside I"),
        ("y ~ x1 + x1^2", "for a square"),
        ("y ~ kind:(x1 + log(w) ** 2)", "for a square"),
        ("y ~ I(firm > 2 & firm < 9)", "bracket each one"),
        ("y ~ I(firm > 2 | n)", "bracket each one"),
        ("C(y) ~ x1", "must be one numeric column"),
        ("y ~ I(x1 ^ 2)", "write '\\*\\*'"),
        ("y ~ lag(x1)", "lag\\(\\) is not a function known"),
        ("y ~ x1.cumsum()", "cumsum\\(\\) is not a function known"),
        ("y ~ I(x1[::-1])", "not arithmetic on columns"),
        ("y ~ I(__import__('os').getpid())", "not a function known"),
        ("y ~ log(x1, 2)", "takes 1 argument"),
        ("y ~ cr(x1, df=4)", "needs explicit knots"),
        ("y ~ I(firm == 'a')", "compares column 'firm' with text"),
        ("y ~ I(~firm)", "true-or-false"),
        (None, "must be text"),
    ],
)
def test_a_bad_formula_says_why(formula, words, frame):
    with pytest.raises(hd.FormulaError, match=words):
        hd.feols(formula, frame)


def test_too_many_columns_are_refused_before_the_rows_are_read():
    stages = set()
    frame = panel(rows=30_000, workers=9000)
    with pytest.raises(hd.FormulaError, match=r"more than 5,000 columns.*'y ~ x \| worker'"):
        hd.feols("y ~ x1 + C(worker)", frame, progress=lambda event: stages.add(event.stage))
    assert stages == {"scan"}
    with shard_rows(1000), pytest.raises(hd.FormulaError, match="more than 5,000 columns"):
        hd.feols("y ~ x1 + C(worker)", frame.sort_values("worker"))


def test_names(frame):
    frame = frame.rename(columns={"x1": "pay | net", "w": "a.b", "firm": "my firm"}).assign(region=frame.region * 5.0)
    fit = hd.feols(
        "y ~ `pay | net` + log(`a.b`) + sqrt(a.b) + C(region) | `my firm`^year + C(cohort)",
        frame.assign(region=frame.cohort % 2 * 2.5 + frame.n * 10),
    )
    assert list(fit.coef().index[:5]) == ["pay | net", "log(a.b)", "sqrt(a.b)", "C(region)[T.12.5]", "C(region)[T.20]"]
    assert list(fit.effects) == ["my firm^year", "cohort"]


def test_a_categorical_keeps_its_order(frame, tmp_path):
    frame["kind"] = pd.Categorical(frame.kind, ["c", "unused", "a", "b"])
    for data in (frame, write_parts(frame.sort_values("kind", ascending=False), tmp_path, 4)):
        assert list(hd.feols("y ~ kind", data).coef().index) == ["Intercept", "kind[T.a]", "kind[T.b]"]


def test_a_level_found_only_in_dropped_rows_gets_no_dummy(frame):
    extra = frame.head(2).assign(kind=["A", "B"], x1=[np.nan, 1.0], worker=[frame.worker[0], 1])
    with shard_rows(50):
        fit = hd.feols("y ~ x1 + kind | worker", pd.concat([frame, extra]).sort_values("kind"))
    assert (list(fit.coef().index), fit.collinear) == (["x1", "kind[T.b]", "kind[T.c]"], [])


def test_a_factor_of_one_level_is_named_as_collinear(frame):
    assert hd.feols("y ~ x1 + kind", frame.assign(kind="a")).collinear == ["kind[a]"]


def test_a_missing_input_drops_the_row_whatever_the_expression_makes_of_it(frame):
    frame.loc[:9, "x1"], frame.loc[10:14, "kind"], frame.loc[15:16, "w"] = np.nan, None, -1.0
    assert hd.feols("y ~ I(x1 > 0) + I(kind != 'a') + I(log(w) > 0)", frame).dropped["missing"] == 17


def test_whole_data_statistics_skip_missing_values(frame):
    frame.loc[:49, "x1"], frame.loc[50:99, "y"] = np.nan, np.nan
    with shard_rows(40):
        fit = hd.feols("y ~ scale(x1)", frame)
    expected = hd.feols("y ~ z", frame.assign(z=(frame.x1 - frame.x1.mean()) / frame.x1.std()))
    np.testing.assert_allclose(fit.coef(), expected.coef(), rtol=1e-12)


def test_digits_of_a_key_too_long_for_a_float_are_exact_or_refused(frame):
    long = frame.assign(worker=frame.worker + 2**60)
    assert hd.feols("y ~ C(worker % 2)", long).tidy().equals(hd.feols("y ~ C(worker % 2)", frame).tidy())
    with pytest.raises(hd.DataError, match="last digits would be lost"):
        hd.feols("y ~ C(worker // 10)", long)
    with pytest.raises(hd.DataError, match="last digits would be lost"):
        hd.feols("y ~ I(worker == worker.max())", long)


def test_float32_storage_with_factors(frame):
    formula = "y ~ x1 * kind + log(w) | worker"
    np.testing.assert_allclose(
        hd.feols(formula, frame, precision="float32").tidy(), hd.feols(formula, frame).tidy(), rtol=1e-4, atol=1e-6
    )
