"""What pyfixest's users type: it works, or the error says what to write."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.cli import run


def test_habits_that_carry_over(frame, capsys):
    fits = hd.feols("y ~ csw(x1, x2) | firm", frame, lean=True, copy_data=False, store_data=False)
    first, last = fits.to_list()
    assert (fits.fetch_model(0), fits.fetch_model(last.label), list(fits.all_fitted_models)) == (
        first,
        last,
        list(fits),
    )
    assert fits.tidy().loc[(last.label, "x2"), "Estimate"] == fits.coef().iloc[-1] == last.coef()["x2"]
    assert fits.with_vcov("hetero").se().iloc[0] == first.with_vcov("hetero").se().item()
    assert hd.summary([first, last]) + "\n" == f"{fits}\n" == capsys.readouterr().out
    assert last.fixef()["C(firm)"].equals(last.fixef()["firm"])
    test = last.wildboottest(param="x1", reps=99, null=1, cluster="cohort", seed=1)
    assert test["Pr(>|t|)"] == last.with_vcov({"CRV1": "cohort"}).wildboottest("x1", 99, null=1, seed=1).pvalue
    instrumented = hd.feols("y ~ 1 | x1 ~ x2", frame)
    assert list(hd.load(instrumented.to_dict()).first_stage()) == list(instrumented.first_stage()) == ["x1"]


def test_habits_that_do_not_are_answered(frame):
    fits = hd.feols(["y ~ x1"], frame)
    cures = [(fits, "vcov", "with_vcov"), (hd, "get_data", "example_panel"), (hd, "lpdid", "event_study")]
    cures += [(fits.fetch_model(0), *own) for own in [("vcov", "with_vcov"), ("_N", "nobs"), ("_vcov", "covariance")]]
    for owner, name, cure in cures:
        with pytest.raises(AttributeError, match=cure):
            getattr(owner, name)
    with pytest.raises(hd.FormulaError, match="Leave it out"):
        hd.feols("y ~ x1", frame, demeaner=None)


@pytest.mark.parametrize(
    "terms",
    [
        "x1 + I(2 * x1) + kind * x2 + C(region, levels=[3, 0, 2, 1]) + i(year, w, ref=2002, bin=[2001, 2004])",
        "scale(x1) + poly(scale(x2), 3) + bs(w, df=5) + I(x1 > median(x1)) + C(n > mean(n), contr.sum)",
        "0 + C(day) + I(day >= '2003-01-01'):x1 + grade + I(kind == 'a') + log(w)",
    ],
)
@pytest.mark.parametrize("family", [None, "logit"])
def test_a_loaded_fit_with_no_effects_predicts_without_its_data(frame, terms, family):
    grade = pd.Categorical.from_codes(frame.cohort % 3, ["low", "high", "mid"])
    frame = frame.assign(
        day=pd.to_datetime(frame.year.astype(str)), grade=grade, word=np.where(frame.y > 0, "yes", "no")
    )
    fit = (
        hd.feglm(f"word ~ {terms}", frame, family, offset="x2")
        if family
        else hd.feols(f"y ~ {terms}", frame, weights="w")
    )
    new = frame.drop(columns=["y", "word"])[:40].astype({"grade": str})
    for again in (hd.load(json.loads(json.dumps(fit.to_dict()))), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(again.predict(new), fit.predict()[:40], atol=1e-7)
        assert again.predict(new.assign(x1=np.nan)).isna().all()
    assert "C(day)" not in terms or again.predict(new.assign(day=pd.Timestamp("1999"))).isna().all()


@pytest.mark.parametrize("terms", ["scale(x1) + kind", "l(x1, 1)", "l(scale(x1), 1)"])
def test_computed_subsets_weights_and_outcomes_do_not_stop_that(frame, terms):
    frame = frame.drop_duplicates(["worker", "year"])
    options = {"subset": "x2 > median(x2) - 1", "weights": "1 / w", "panel_id": ("worker", "year")}
    fit = hd.feols(f"d(y, 1) ~ {terms}", frame, {"CRV1": "I(firm // 2)"}, **options)
    again, new = hd.load(fit.to_dict()), frame[::-1].assign(x1=frame.x1 + 1).drop(columns=["y", "w", "x2"])
    if "l(" in terms:
        with pytest.raises(hd.DataError, match="with_data"):
            again.predict(new)
        again = again.with_data(frame)
    np.testing.assert_allclose(again.predict(new), fit.predict(new))
    assert again.predict(new).notna().any()


def test_the_example_is_seeded_of_any_size_and_has_its_stated_truth(tmp_path, monkeypatch):
    monkeypatch.setattr("hdfe_dask.exports.example._FILE_ROWS", 10_000)
    frame = hd.example_panel(25_003)
    assert (len(frame), frame.duplicated(["worker", "year"]).any()) == (25_003, False)
    assert not frame.equals(hd.example_panel(25_003, seed=1))
    for name, read in (("panel", pd.read_parquet), ("panel.csv", pd.read_csv)):
        hd.example_panel(7, path=tmp_path / name)
        assert run(["example", str(tmp_path / name), "--rows", "25003"]) == 0
        pd.testing.assert_frame_equal(read(tmp_path / name), frame)
    frame["dose"] = frame.treated * (frame.year - frame.cohort + 1) * (1 + (frame.cohort == 2014))
    fit = hd.feols("wage ~ tenure + union + dose | worker + firm + year", frame)
    assert fit.wald_test("tenure = 0.02, union = 0.1, dose = 0.03").pvalue > 0.01
    with pytest.raises(hd.DataError, match="not an earlier example"):
        hd.example_panel(path=tmp_path)
