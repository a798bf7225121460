"""Predictions for rows that hold numbers or labels where the fit had times."""

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd

STEP = np.arange(60) % 5
DAYS = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(400 * STEP, "D"))
FRAME = pd.DataFrame({"y": np.random.default_rng(0).normal(size=60)})
MEANS = FRAME.y.groupby(STEP).transform("mean")
FORMULAS = ["y ~ 1 | c", "y ~ C(c)", "y ~ c"]


def wanted(formula, counts):
    return np.polyval(np.polyfit(counts, FRAME.y, 1), counts) if formula == "y ~ c" else MEANS


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("frequency", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "D"])
def test_periods_are_read_from_labels_years_and_counts(formula, frequency, tmp_path):
    periods = DAYS.dt.to_period(frequency)
    fit, counts, labels = hd.feols(formula, FRAME.assign(c=periods)), periods.array.asi8, periods.astype(str)
    years = [labels.astype(int), labels.astype(float)] if frequency[0] == "Y" else []
    for new in (labels, labels.astype("category"), counts, counts.astype(str), *years):
        np.testing.assert_allclose(fit.predict(FRAME.assign(c=new)), wanted(formula, counts))
    gaps = fit.predict(FRAME.assign(c=labels.where(STEP > 0)))
    np.testing.assert_allclose(gaps, np.where(STEP > 0, wanted(formula, counts), np.nan))
    FRAME.assign(c=labels).to_csv(tmp_path / "new.csv", index=False)
    np.testing.assert_allclose(fit.predict(tmp_path / "new.csv").compute(), wanted(formula, counts))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("times", [DAYS, DAYS.dt.date, DAYS.dt.to_period("M"), DAYS.dt.to_period("Q")])
def test_numbers_that_are_no_times_are_refused(formula, times):
    fit = hd.feols(formula, FRAME.assign(c=times))
    for new, sort in ((2020, "numbers"), (20200101.0, "numbers"), ("2020", "text"), ("soon", "text")):
        with pytest.raises(hd.DataError, match=f"holds {sort} here"):
            fit.predict(FRAME.assign(c=new))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("style", ["td", "tc", "tm", "tq"])
def test_statas_counts_stay_as_they_are(formula, style, tmp_path):
    FRAME.assign(c=DAYS).to_stata(tmp_path / "t.dta", convert_dates={"c": style})
    fit, counts = hd.feols(formula, tmp_path / "t.dta"), pd.read_stata(tmp_path / "t.dta", convert_dates=False).c
    labels = DAYS.dt.to_period({"tm": "M", "tq": "Q"}.get(style, "D")).astype(str)
    for new in (counts, counts.astype("int64").astype(str), labels):
        np.testing.assert_allclose(fit.predict(FRAME.assign(c=new)), wanted(formula, counts))


def test_late_periods_are_predicted_from_their_own_file(tmp_path):
    FRAME.assign(c=DAYS.dt.to_period("M") + 2000).to_parquet(tmp_path / "t.parquet")
    np.testing.assert_allclose(hd.feols("y ~ C(c)", tmp_path / "t.parquet").predict().compute(), MEANS)


def test_a_fit_that_cannot_be_repeated_points_to_the_changed_rules(tmp_path):
    FRAME.assign(c=STEP).to_parquet(tmp_path / "t.parquet")
    fit = hd.feols("y ~ c", tmp_path / "t.parquet")
    FRAME.assign(c=STEP)[:30].to_parquet(tmp_path / "t.parquet")
    with pytest.raises(hd.DataError, match=r"data have changed.*docs/upgrading\.md"):
        fit.predict()


@pytest.mark.parametrize(("times", "per_day", "formulas"), [(DAYS.dt.date, 1, FORMULAS), (DAYS, 86400, ["y ~ c"])])
def test_days_and_seconds_since_1970_stand_for_times(times, per_day, formulas):
    counts = (DAYS - pd.Timestamp("1970-01-01")).dt.days * per_day
    for formula in formulas:
        found = hd.feols(formula, FRAME.assign(c=times)).predict(FRAME.assign(c=counts))
        np.testing.assert_allclose(found, wanted(formula, counts))


@pytest.mark.parametrize("times", [DAYS, DAYS - DAYS[0]])
def test_integers_for_a_key_of_ticks_are_ticks(times):
    fit = hd.feols("y ~ 1 | c", FRAME.assign(c=times))
    np.testing.assert_allclose(fit.predict(FRAME.assign(c=times.astype("int64"))), MEANS)
