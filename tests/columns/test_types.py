"""What each awkward type does in effects, clusters, predictions and partial effects."""

import decimal
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hdfe_dask as hd
from tests.gpu.conftest import emulated  # noqa: F401
from tests.support.data import panel, shard_rows
from tests.support.oracle import assert_same
from tests.support.typed import FORMS, typed_table


def said(fit):
    return " ".join(fit.notes)


def same_numbers(fit, other):
    assert fit.nobs == other.nobs
    np.testing.assert_allclose(fit.tidy(), other.tidy(), rtol=1e-7, atol=1e-12)


@pytest.fixture(scope="module")
def typed():
    return typed_table(0, 400)


@pytest.mark.parametrize("never", [np.inf, -np.inf])
def test_infinity_is_a_level_and_the_controls_stay(never, tmp_path):
    frame = panel(rows=3000, workers=600)
    frame["start"] = np.array([2002, 2004, never])[frame.worker % 3]
    frame["rel"], frame["finite"] = frame.year - frame.start, frame.start.replace(never, 9999)
    frame.to_csv(path := tmp_path / "t.csv")
    far = frame.assign(rel=frame.rel.replace(-never, -1))
    wanted = hd.feols("y ~ i(rel, ref=-1) | worker + year", far, {"CRV1": "finite"})
    infinity = "-np.inf" if never > 0 else "np.inf"
    for term in ("i(rel, ref=-1)", f"i(rel, ref=[-1, {infinity}])", f"i(year - start, ref=[-1, {infinity}])"):
        for data in (frame, path):
            with shard_rows(700):
                same_numbers(hd.feols(f"y ~ {term} | worker + year", data, {"CRV1": "start"}), wanted)
    fit = hd.feols("y ~ x1 | start^year + start", frame)
    assert never in fit.fixef()["start"].index
    assert fit.predict().notna().all()
    assert hd.feols("y ~ start", frame).dropped.missing == np.isinf(frame.start).sum()


KEYS = "start rate id unsigned huge price key size band day milli nano zoned month".split()


@pytest.mark.parametrize("key", KEYS)
def test_an_effect_is_indexed_by_the_columns_own_values(typed, key, tmp_path):
    fit, coded = hd.feols(f"y ~ x | {key}", typed, fixef_rm="none"), typed.assign(code=pd.factorize(typed[key])[0])
    wanted = hd.feols("y ~ x | code", coded, fixef_rm="none")
    assert_same(fit, wanted)
    values = typed[key].astype(str) if key == "band" else typed[key]
    np.testing.assert_allclose(fit.fixef()[key].loc[values], wanted.fixef()["code"].loc[coded.code])
    prepared = hd.prepare(typed, tmp_path / "out", by=key)
    assert_same(hd.feols(f"y ~ x + C({key})", prepared), hd.feols(f"y ~ x + C({key})", typed))


def in_other_types(frame):
    """The same times and numbers."""
    day = pd.to_datetime(frame.day)
    yield frame.assign(day=day.dt.as_unit("ns"), milli=frame.milli.dt.date, month=frame.month.dt.to_timestamp("D"))
    yield frame.assign(day=day.dt.tz_localize("Asia/Tokyo"), milli=frame.milli.dt.to_period("D"))
    yield frame.assign(
        day=frame.day.astype(str), stamp=frame.stamp.dt.as_unit("s"), zoned=frame.zoned.dt.tz_convert("UTC")
    )
    yield frame.assign(
        rate=frame.rate.astype(str).astype(float), price=frame.price.astype(float), key=frame.key.map(str)
    )
    yield frame.assign(price=frame.price.map(lambda price: price.quantize(decimal.Decimal("0.0001"))))
    yield frame.assign(origin=frame.origin.map(lambda text: unicodedata.normalize("NFD", text)))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ day + milli + month + I(stamp - day) + I(zoned >= '2020-04-01') + I(rate > 0.2)",
        "y ~ C(day) + C(month) + C(rate) + C(price) + origin + I(stamp - milli)",
        "y ~ x | milli + key",
        "y ~ x | month[stamp]",
    ],
)
def test_new_rows_may_have_other_types_and_units(typed, formula):
    fit = hd.feols(formula, typed)
    for other in in_other_types(typed):
        np.testing.assert_allclose(fit.predict(other), fit.predict(), rtol=1e-7, atol=1e-9)
    assert fit.predict().notna().all()


def test_a_fit_on_stata_dates_keeps_its_numbers_and_meets_other_dates(typed, tmp_path):
    path = FORMS["stata"].write(FORMS["stata"].table(typed), tmp_path / "t")
    days = typed.assign(day=(pd.to_datetime(typed.day) - pd.Timestamp("1960-01-01")).dt.days)
    assert_same(fit := hd.feols("y ~ day + I(day >= 22006)", path), hd.feols("y ~ day + I(day >= 22006)", days))
    np.testing.assert_allclose(fit.predict(typed), fit.predict().compute())
    by_number, by_month = (hd.feols(f"y ~ i(month, ref={ref})", path) for ref in (723, "'2020m4'"))
    assert list(by_number.coef().index) == ["Intercept", "month::2020-02", "month::2020-03", "month::2020-05"]
    assert_same(by_number, by_month)


def test_times_of_one_kind_keep_their_unit_and_say_so(typed):
    seconds = typed.assign(a=(typed.stamp - typed.milli).dt.total_seconds())
    fit = hd.feols("y ~ I(stamp - milli)", typed)
    same_numbers(fit, hd.feols("y ~ a", seconds))
    assert said(fit) == "In 'I(stamp - milli)', time counts seconds."
    days = typed.assign(a=(typed.stamp - pd.to_datetime(typed.day)) / pd.Timedelta("1D"))
    same_numbers(fit := hd.feols("y ~ I(stamp - day)", typed), hd.feols("y ~ a", days))
    assert not fit.notes


def test_years_that_are_periods(frame):
    periods = frame.assign(year=pd.PeriodIndex(frame.year.astype(str), freq="Y"))
    for formula in ("y ~ i(year, ref=2001)", "y ~ I(year >= 2003)", "y ~ C(year, contr.treatment(base=2002))"):
        assert_same(hd.feols(formula, periods), hd.feols(formula, frame))


def test_far_dates_in_int96_and_beside_nanoseconds(frame, tmp_path):
    end = np.where(frame.firm < 5, np.datetime64("9999-12-31", "us"), np.datetime64("2020-12-31", "us"))
    frame = frame.assign(end=end, begin=pd.to_datetime(frame.year.astype(str)).dt.as_unit("ns"))
    pq.write_table(pa.table(frame), path := tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    wanted = hd.feols("y ~ a", frame.assign(a=(frame.end - frame.begin.dt.as_unit("us")).dt.total_seconds()))
    for data in (frame, path):
        same_numbers(hd.feols("y ~ I(end - begin)", data), wanted)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_keys_in_two_unicode_forms_are_one_with_a_note(device, emulated, tmp_path):  # noqa: F811
    frame = panel(rows=2000, workers=700).assign(
        worker=lambda f: "é" + f.worker.astype(str), kind=lambda f: f.kind + "ü"
    )
    decomposed = frame.map(lambda x: unicodedata.normalize("NFD", x) if isinstance(x, str) else x)
    pd.concat([frame[:900], decomposed[900:]]).to_parquet(path := tmp_path / "t.parquet")
    with shard_rows(500):
        fit, wanted = (hd.feols("y ~ x1 + kind | worker", data, device=device) for data in (path, frame))
    assert_same(fit, wanted)
    assert "'worker' writes accents in two Unicode forms" in said(fit)
    np.testing.assert_allclose(fit.predict().compute(), wanted.predict())
    assert "Unicode" not in said(hd.feols("y ~ x1 + kind | worker", decomposed))


def test_keys_in_two_float_widths_are_one_with_a_note(frame, tmp_path):
    frame["firm"] /= 3
    frame[:200].astype({"firm": "float32"}).to_parquet(tmp_path / "a.parquet")
    frame[200:].to_parquet(tmp_path / "b.parquet")
    fit, wanted = (hd.feols("y ~ x1 | firm", data) for data in (tmp_path, frame))
    assert_same(fit, wanted)
    assert "is float32 in" in said(fit)
    np.testing.assert_allclose(fit.predict().compute(), wanted.predict())
    np.testing.assert_allclose(wanted.predict(frame.astype({"firm": "float32"})), wanted.predict())


def test_files_whose_periods_differ_are_refused(typed, tmp_path):
    typed[["y", "month"]].to_parquet(tmp_path / "a.parquet")
    typed[["y"]].assign(month=typed.month.dt.asfreq("Q")).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(hd.DataError, match=r"period M in .* but period Q"):
        hd.feols("y ~ 1 | month", tmp_path)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_text_that_is_nearly_all_numbers_is_never_a_factor_in_silence(frame, share):
    text = frame.x1.round(2).astype(str)
    spoilt = text.mask(frame.index < share * len(frame), "n.a.")
    with pytest.raises(hd.DataError, match=r"'x1' holds mostly numbers, but also text such as 'n\.a\.'"):
        hd.feols("y ~ x1", frame.assign(x1=spoilt))
    assert "'n.a.'" in said(hd.feols("y ~ x1", frame.assign(x1=spoilt.astype("category"))))
    assert "numbers as text" in said(hd.feols("y ~ x1", frame.assign(x1="$" + text)))
    assert not hd.feols("y ~ C(x1)", frame.assign(x1=spoilt)).notes


def test_dates_that_stay_text_are_a_factor_with_a_note(typed):
    written = typed.assign(day=typed.milli.dt.strftime("%Y/%m/%d"))
    assert "holds dates as text" in said(hd.feols("y ~ day", written))
    with pytest.raises(hd.DataError, match="does not sort as dates"):
        hd.feols("y ~ I(day > '2020-04-01')", written)


def test_a_flag_in_an_interaction_says_how_r_differs(frame):
    frame["flag"] = frame.x2 > 0
    assert "write 'x1:C(flag)'" in said(hd.feols("y ~ x1:flag", frame))
    assert list(hd.feols("y ~ x1:C(flag)", frame).coef().index[1:]) == ["x1:C(flag)[False]", "x1:C(flag)[True]"]
    assert not hd.feols("y ~ x1 * flag", frame).notes


def test_partial_effects_with_gaps_infinity_and_dates():
    frame = typed_table(1, 1500)
    frame["b"] = 1 * (frame.y + frame.gap.fillna(0) > 0)
    terms = {
        "filled": "gap.fillna(0)",
        "none": "gap.isna()",
        "on": "I(small >= start)",
        "late": "I(day > '2020-04-01')",
    }
    fit = hd.feglm(f"b ~ {' + '.join(terms.values())}", frame, "logit")
    stored = frame.assign(
        filled=frame.gap.fillna(0),
        none=frame.gap.isna(),
        on=frame.small >= frame.start,
        late=pd.to_datetime(frame.day) > "2020-04-01",
    )
    wanted = hd.feglm(f"b ~ {' + '.join(terms)}", stored, "logit")
    np.testing.assert_allclose(fit.partial_effects().coef().iloc[1:], wanted.partial_effects().coef().iloc[1:])
    mean = fit.predict()
    slope = (mean * (1 - mean) * frame.gap.notna()).mean() * fit.coef().iloc[1]
    assert fit.partial_effects().coef().gap == pytest.approx(slope)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("I(day > '04/01/2020')", "year first"),
        ("I(day > '2020-13-01')", "Cannot use the dates"),
        ("I(x > '2020-01-01')", "holds numbers"),
        ("I(x.dt.year)", "needs dates"),
        ("I(day.dt.week)", "but no week"),
        ("I(size > 'huge')", "not one of the categories"),
        ("I(origin > x)", "'origin' holds text"),
        ("I(origin + 1)", "'origin' holds text"),
        ("origin.fillna(0)", "'origin' holds text"),
        ("I(written > '2020-04-01')", "does not sort as dates"),
        ("i(day, ref='2021-01-01')", "not in the sample"),
        ("as.factor(small)", r"write C\(x\)"),
    ],
)
def test_a_term_that_does_not_suit_its_types_says_why(typed, term, words):
    with pytest.raises(hd.HdfeError, match=words):
        hd.feols(f"y ~ {term}", typed.assign(written=typed.milli.dt.strftime("%m/%d/%Y")))
