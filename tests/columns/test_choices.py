"""What a column's type means survives ``fillna``, ``where``, arithmetic and a mix of files."""

import decimal

import formulaic
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd

SIZES = ["lo", "mid", "hi"]


@pytest.fixture(scope="module")
def table():
    rng, rows = np.random.default_rng(0), 300
    day = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(90, size=rows), "D"))
    x, k = rng.normal(size=rows), rng.integers(5, size=rows)

    def ordered(categories):
        drawn = pd.Categorical(rng.choice(categories, rows), categories, ordered=True)
        return pd.Series(drawn).mask(rng.random(rows) < 0.2)

    return pd.DataFrame(
        {
            "y": rng.normal(size=rows),
            "x": x,
            "k": k,
            "day": day,
            "end": day + pd.to_timedelta(rng.integers(60, size=rows), "s"),
            "date": (day + pd.to_timedelta(k, "D")).dt.date,
            "grade": ordered(SIZES),
            "other": ordered(SIZES),
            "word": rng.choice(SIZES, rows),
            "rising": ordered([1, 2, 5]),
            "jumbled": ordered([5, 1, 2]),
            "text": pd.Series(x.round(2).astype(str)).mask(rng.random(rows) < 0.1),
        }
    )


def said(fit):
    return " ".join(fit.notes)


def assert_gives(term, values, table):
    """The fit on the term is the least-squares line on the values."""
    fit, kept = hd.feols(f"y ~ I({term})", table), values.notna()
    assert fit.nobs == kept.sum()
    np.testing.assert_allclose(fit.coef(), np.polyfit(values[kept].astype(float), table.y[kept], 1)[::-1])
    return fit


def test_a_number_added_to_a_timestamp_gets_the_note_on_units(table):
    later, date = table.day + pd.Timedelta(seconds=30), pd.to_datetime(table.date)
    for term, values in {
        "day + 30 > end": later > table.end,
        "day + 30 > date": later > date,
        "(day - 30).dt.day": (table.day - pd.Timedelta(seconds=30)).dt.day,
    }.items():
        assert "time counts seconds" in said(assert_gives(term, values, table))


def test_times_whose_unit_cannot_matter_get_no_note(table):
    for term, values in {
        "(end - day) * 2 > '1 min'": (table.end - table.day) * 2 > "1 min",
        "day + pd.Timedelta('30s') > end": table.day + pd.Timedelta("30s") > table.end,
        "date - 2 > day": table.k > 2,
    }.items():
        assert not assert_gives(term, values, table).notes


@pytest.mark.parametrize("term", ["text.fillna('0')", "text.where(k > 0, 'none')", "np.where(k > 0, text, '0')"])
def test_numbers_as_text_are_named_inside_a_choice(table, term):
    spoilt = table.assign(text=table.text.mask(table.index < 9, "n/a"))
    with pytest.raises(hd.DataError, match="holds mostly numbers, but also text such as 'n/a'"):
        hd.feols(f"y ~ {term}", spoilt)
    assert "such as 'n/a'" in said(hd.feols(f"y ~ {term}", spoilt.astype({"text": "category"})))
    levels = pd.Series(eval(term, {"np": np}, dict(table.items()))).nunique()
    assert f"a factor of {levels} levels" in said(hd.feols(f"y ~ {term}", table))
    assert "a factor of" not in said(hd.feols(f"y ~ C({term})", spoilt))


def test_labels_written_in_the_term_get_no_note(table):
    fit = hd.feols("y ~ np.where(k > 1, '1', '0')", table)
    np.testing.assert_allclose(fit.predict(), table.y.groupby(table.k > 1).transform("mean"))
    assert not fit.notes


def test_keys_that_are_decimal_and_float32_are_one_with_a_note(table, tmp_path):
    keyed = table[["y"]].assign(key=[decimal.Decimal(int(k)) / 10 for k in table.k])
    keyed[:150].to_parquet(tmp_path / "a.parquet")
    keyed[150:].astype({"key": "float32"}).to_parquet(tmp_path / "b.parquet")
    fit = hd.feols("y ~ 1 | key", tmp_path)
    np.testing.assert_allclose(fit.predict().compute(), table.y.groupby(table.k).transform("mean"))
    assert "is decimal in" in said(fit)
    assert "but float32 in" in said(fit)


@pytest.mark.parametrize(
    "term",
    [
        "grade.fillna('lo') >= 'mid'",
        "grade.fillna('hi').where(k > 0, 'lo') < 'hi'",
        "grade.fillna(other).fillna('mid') > other.fillna('lo')",
        "rising.fillna(1) >= 2",
        "jumbled.fillna(1) == 2",
        "jumbled.fillna(1).astype(float) > 1",
    ],
)
def test_comparisons_keep_the_order_of_categories(table, term):
    assert_gives(term, eval(term, {}, dict(table.items())), table)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("grade.fillna('none') > 'lo'", "'none' is not one of the categories"),
        ("grade.fillna(word) > 'lo'", "'word', which has no order"),
        ("jumbled > 1", "ordered, but not by value"),
        ("jumbled.fillna(1) > 1", "ordered, but not by value"),
        ("jumbled == jumbled.max()", "ordered, but not by value"),
        ("jumbled.clip(upper=2)", "ordered, but not by value"),
    ],
)
def test_an_order_that_cannot_be_kept_is_refused(table, term, words):
    with pytest.raises(hd.FormulaError, match=words):
        hd.feols(f"y ~ I({term})", table)


@pytest.mark.parametrize(
    ("term", "in_pandas"),
    [
        ("grade.fillna('mid')", None),
        ("C(grade.where(k > 0, 'hi'))", "grade.where(k > 0, 'hi')"),
        ("grade.fillna(other)", None),
        ("C(jumbled.fillna(1))", "jumbled.fillna(1)"),
        ("grade.fillna('absent')", "grade.cat.add_categories('absent').fillna('absent')"),
    ],
)
def test_levels_keep_the_order_of_categories(table, term, in_pandas):
    y, design = formulaic.model_matrix("y ~ f", table.assign(f=eval(in_pandas or term, {}, dict(table.items()))))
    fit = hd.feols(f"y ~ {term}", table)
    assert [name.replace(term, "f") for name in fit.coef().index] == list(design.columns)
    np.testing.assert_allclose(fit.coef(), np.linalg.lstsq(design.astype(float), y.y)[0])


def test_categories_taken_as_numbers_get_a_note(table):
    fit = assert_gives("rising.fillna(1)", table.rising.fillna(1), table)
    assert "categories count as numbers" in said(fit)
