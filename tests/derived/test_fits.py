import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.partitioning import rowmap
from tests.support.data import shard_rows, write_parts
from tests.support.views import gappy, lag

PANEL = {"panel_id": ("unit", "year")}

# From fixest 0.14: the rows used, and each coefficient with its standard error.
FIXEST = [
    (
        "y ~ l(x, -1:1) + d(z, 2) | unit + year",
        {"vcov": {"CRV1": "unit"}, **PANEL},
        63,
        {
            "l(x, -1)": (-0.21587859175, 0.14168345184),
            "l(x, 0)": (-0.035350604625, 0.17221958816),
            "l(x, 1)": (-0.01145119871, 0.16337768882),
            "d(z, 2)": (0.1263849493, 0.10567309448),
        },
    ),
    (
        "d(y) ~ z | year | l(x, 1) ~ l(n, 1) + f(z, 1)",
        {"vcov": "hetero", **PANEL},
        109,
        {"l(x, 1)": (-1.1420718276, 1.2493221725), "z": (0.20562064324, 0.17547562091)},
    ),
    (
        "y ~ x | I(n // 10) + I(z > 0):g",
        {"vcov": {"CRV1": "I(n // 10)"}, "weights": "(n + 1) / 10", "subset": "year >= 2002 & g != 'c'"},
        120,
        {"x": (0.0035240256778, 0.11521049381)},
    ),
    (
        "n ~ l(x, 1) | unit",
        {"vcov": "hetero", "offset": "z / 10 + y / 5", **PANEL},
        165,
        {"l(x, 1)": (0.027089873864, 0.052470390728)},
    ),
]


@pytest.mark.parametrize(("formula", "options", "nobs", "expected"), FIXEST)
def test_fits_are_those_of_fixest(formula, options, nobs, expected):
    frame = gappy().dropna(subset=["unit", "year"])
    with shard_rows(150):
        fit = (hd.fepois if "offset" in options else hd.feols)(formula, frame, **options)
    assert fit.nobs == nobs
    np.testing.assert_allclose(
        np.c_[fit.coef(), fit.se()][fit.coef().index.get_indexer(expected)], [*expected.values()], rtol=1e-5
    )


@pytest.mark.parametrize("form", ["frame", "parquet", "cluster"])
def test_a_fit_and_its_rows_are_those_of_columns_made_beforehand(form, tmp_path, request, monkeypatch):
    def by_hand(own):
        cut = frame.query("year > 2001 and n != 7").y.median()
        return own.assign(a=lag(own, own.x, 1), b=own.z.clip(upper=0.5), c=lag(own, own.g, 1), high=own.y > cut)

    frame, new = gappy(), gappy(1)
    expected = hd.feols("n ~ a + b + c | high", by_hand(frame).query("year > 2001 and n != 7"))
    data = frame if form == "frame" else write_parts(frame, tmp_path / "rows", 2)
    options = {
        "subset": "year > 2001 and n != @odd",
        "context": {"cap": lambda x, top: x.clip(upper=top), "top": 0.5, "odd": 7},
        **PANEL,
    }
    client = request.getfixturevalue("cluster") if form == "cluster" else None
    monkeypatch.setattr(rowmap, "_BATCH_ROWS", 100)
    with shard_rows(150):
        fit = hd.feols("n ~ l(x) + cap(z, top) + l(g) | I(y > median(y))", data, client=client, **options)
        assert list(fit.coef().index) == ["l(x)", "cap(z, top)", "l(g)[T.b]", "l(g)[T.c]"]
        np.testing.assert_allclose(fit.tidy(), expected.tidy())
        residuals = fit.resid() if form == "frame" else fit.resid().compute(scheduler=client)
        pd.testing.assert_series_equal(residuals, expected.resid().reindex(frame.index))
        np.testing.assert_allclose(fit.predict(new), expected.predict(by_hand(new)))


def test_a_saved_fit_asks_for_its_functions_again(tmp_path):
    frame, context = gappy(), {"half": lambda x: x / 2, "size": 10}
    options = {"vcov": {"CRV1": "I(n // size)"}, "subset": "x > -1", "context": context, **PANEL}
    (fit := hd.feols("y ~ half(l(x)) | g", frame, **options)).save(tmp_path / "fit.json")
    loaded = hd.load(tmp_path / "fit.json")
    with pytest.raises(hd.DataError, match="with_data"):
        loaded.with_data(frame).resid()
    pd.testing.assert_series_equal(loaded.with_data(frame, context=context).resid(), fit.resid())


def test_a_function_need_not_be_defined_outside_the_subset():
    frame, codes = gappy().sort_values("g", ignore_index=True), {"a": "first", "b": "second"}
    options = {"subset": "g != 'c'", "context": {"word": lambda g: [codes[own] for own in g]}}
    with shard_rows(150):
        found = hd.feols("y ~ x + word(g)", dd.from_pandas(frame, 5), **options).resid().compute()
    np.testing.assert_allclose(found, hd.feols("y ~ x + g", frame.query("g != 'c'")).resid().reindex(frame.index))


@pytest.fixture(scope="module")
def choices():
    rng, frame = np.random.default_rng(0), pd.DataFrame({"unit": np.arange(600) // 10, "year": np.arange(600) % 10})
    frame["x"], frame["z (log)"] = rng.normal(size=(2, 600))
    return frame.assign(b=1 * (frame.x + rng.logistic(size=600) > 0))


def test_a_partial_effect_does_not_ignore_a_difference_of_its_variable(choices):
    def effects(terms):
        return hd.feglm(f"b ~ {terms}", choices, "logit", **PANEL).partial_effects().coef()

    with pytest.raises(hd.FormulaError, match=r"'d\(x, 1\)' and 'x' move together"):
        effects("x + d(x, 1)")
    assert effects("x + I(x - l(x, 1))")["x"] == pytest.approx(effects("x + l(x, 1)")["x"])
    assert len(effects("l(x, 1) + d(x, 1) + d(`z (log)`, 1)")) == 3


def test_the_analytical_correction_refuses_a_lagged_outcome(choices):
    fit = hd.feglm("b ~ x + I(2 * l(b, 1)) | unit", choices, "logit", **PANEL)
    with pytest.raises(hd.FormulaError, match=r"'l\(b, 1\)' holds the outcome.*jackknife"):
        fit.bias_corrected()
    static = hd.feglm("b ~ l(x, 1) + `z (log)` | unit", choices, "logit", **PANEL)
    assert static.bias_corrected().family.correction == "analytical"


@pytest.mark.parametrize(("term", "options"), [("l(x, 1)", PANEL), ("own(x)", {"context": {"own": lambda x: 2 * x}})])
def test_a_stored_column_does_not_stand_in_for_a_computed_one(choices, term, options):
    stored = choices.assign(**{term: choices.year})
    with pytest.raises(hd.FormulaError, match="both a column of the data and one that"):
        hd.feols(f"b ~ {term}", stored, **options)
    assert hd.feols(f"b ~ `{term}`", stored).coef()[term] == hd.feols("b ~ year", stored).coef()["year"]


def test_a_context_leaves_the_callers_variables_to_the_subset_and_reaches_the_panel(choices):
    first = 3
    fit = hd.feols("b ~ l(x)", choices, subset="year >= @first", panel_id=("unit", "year - k"), context={"k": 2})
    wanted = hd.feols("b ~ l(x)", choices, subset=f"year >= {first}", **PANEL)
    pd.testing.assert_frame_equal(fit.tidy(), wanted.tidy())
