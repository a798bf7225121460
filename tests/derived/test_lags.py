import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from tests.support.data import shard_rows, write_parts
from tests.support.views import gappy, lag, read, scanned, view_of

PANEL = ("unit", "year")


def expected_lags(f):
    once = lag(f, f.x, 1)
    return {
        "l(x)": once,
        "l(x, 2)": lag(f, f.x, 2),
        "f(x, 1)": lag(f, f.x, -1),
        "l(x, -3)": lag(f, f.x, -3),
        "l(n, 0)": lag(f, f.n, 0),
        "d(x)": f.x - once,
        "d(z, -1)": f.z - lag(f, f.z, -1),
        "exp(l(x * z, k=1))": np.exp(lag(f, f.x * f.z, 1)),
        "d(d(x))": f.x - once - lag(f, f.x - once, 1),
        "f(l(x) + z)": lag(f, once + f.z, -1),
        "l(center(l(x).fillna(0) + y))": lag(f, (own := once.fillna(0) + f.y) - own.mean(), 1),
        "d(scale(y))": (f.y - lag(f, f.y, 1)) / f.y.std(),
        "I(l(g) == g)": (lag(f, f.g, 1) == f.g).where(f.g.notna() & lag(f, f.g, 1).notna()),
    }


@pytest.mark.parametrize(
    ("seed", "form", "size", "subset"),
    [
        (0, "frame", 1000, None),
        (1, "frame", 60, "year >= 2004"),
        (2, "parquet", 100, "row > 130 and n > 5"),
        (3, "csv", 100, None),
    ],
)
def test_lags_are_those_of_a_merge_on_all_rows(seed, form, size, subset, tmp_path):
    frame = gappy(seed)
    data = frame if form == "frame" else write_parts(frame, tmp_path, 4, "csv" if form == "csv" else "parquet")
    expected = pd.DataFrame(expected_lags(frame)).loc[frame.query(subset or "row >= 0").index]
    with shard_rows(size):
        found = read(data, list(expected), panel_id=PANEL, subset=subset)
    np.testing.assert_allclose(found.astype(float), expected.astype(float), atol=1e-12)


def test_a_subset_may_use_lags_and_one_shuffle_serves_all(monkeypatch):
    names, real = [], hd.reduce.threads.ThreadEngine.exchange
    monkeypatch.setattr(
        hd.reduce.threads.ThreadEngine,
        "exchange",
        lambda self, name, *rest: names.append(name) or real(self, name, *rest),
    )
    frame = gappy()
    for size in (100, 1000):
        with shard_rows(size):
            found = read(frame, ["row", "l(l(z))", "f(y)"], panel_id=PANEL, subset="l(n > 5 & x > 0) or d(n) > 20")
        once = lag(frame, (frame.n > 5) & (frame.x > 0), 1).eq(True)
        assert found.row.tolist() == frame.row[once | (frame.n - lag(frame, frame.n, 1) > 20)].tolist()
    assert names == ["lags", "lags-back"]


def test_a_lagged_column_keeps_its_type():
    frame = pd.DataFrame({"unit": ["é", "e\u0301", "b"], "year": [1, 2, 2], "id": 2**60 + np.arange(3)})
    frame = frame.assign(
        grade=pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
        day=pd.to_datetime(["2020-01-01", "2020-01-31", "2020-05-05"], utc=True),
        month=pd.period_range("2020-01", periods=3, freq="M"),
    )
    plain, lagged = ["id", "grade", "day", "month"], ["l(id)", "l(grade)", "l(day)", "l(month)"]
    with shard_rows(1):
        scan, found = scanned(
            view_of(frame, panel_id=PANEL), [*plain, *lagged, "I(l(grade) < grade)", "d(day).dt.days"]
        )
    for old, new in zip(plain, lagged, strict=True):
        assert scan.schema.field(new).with_name(old).equals(scan.schema.field(old), check_metadata=True)
        assert found[new].to_pylist() == [None, found[old][0].as_py(), None]
    assert (scan.categorical, scan.orders) == ({"grade", "l(grade)"}, {"l(grade)": ["low", "high"]})
    assert [found[at][1].as_py() for at in (-2, -1)] == [True, 30]


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2019-11-30", periods=6, freq="ME"), "month"),
        (pd.date_range("2019-11-01", periods=6, freq="BME").date, "month"),
        (pd.date_range("2019-09-30", periods=6, freq="QE"), "quarter"),
        (pd.date_range("1967-12-31", periods=6, freq="YE"), "year"),
        (pd.date_range("2019-12-13", periods=6, freq="W-FRI"), "week"),
        (pd.date_range("2020-03-27", periods=6, tz="Europe/London"), "day"),
        (pd.period_range("2019Q3", periods=6, freq="Q"), None),
        (np.arange(6) * 2 + 2001, 2),
        (np.arange(6) + 2**60, None),
        ((2019 + np.arange(9, 15) / 12).astype("float32"), 1 / 12),
    ],
)
def test_steps_of_time(times, step):
    frame = pd.DataFrame({"unit": 1, "year": times, "x": np.arange(6.0)}).iloc[[5, 0, 1, 2, 4]]
    scan, found = scanned(view_of(frame, panel_id=PANEL, time_step=step), ["l(x)"])
    assert found[0].to_pylist() == [4, None, 0, 1, None]
    assert "No row is one step after year = " in scan.notes[0]


def test_units_may_be_out_of_phase_and_time_may_be_computed():
    frame = pd.DataFrame({"unit": [1, 1, 1, 2, 2], "year": [2000, 2001, 2002, 2001, 2003], "x": range(5)})
    assert read(frame, ["l(x)"], panel_id=PANEL, time_step=2)["l(x)"].fillna(-1).tolist() == [-1, -1, 0, -1, 3]
    dated = frame.assign(date=pd.to_datetime(frame.year.astype(str)))
    assert read(dated, ["l(x)"], panel_id="unit, date.dt.year")["l(x)"].fillna(-1).tolist() == [-1, 0, 1, -1, -1]


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        ([1, 2, 2], {}, "More than one row has unit = a and year = 2, .* Keep one row"),
        ([2000, 2002, 2004], {}, "No row has a value of 'l\\(x\\)'.* time_step"),
        ([1, 1.5, 2], {}, "holds 1.5, which is not a whole number of steps"),
        ([1, 2, np.inf], {}, "holds inf"),
        (["a", "b", "c"], {}, "must hold whole numbers, dates or periods"),
        ([1, 2, 3], {"time_step": "month"}, "needs dates"),
        ([1, 2, 3], {"panel_id": None}, "as in panel_id="),
        ([1, 2, 3], {"panel_id": ("unit", "yaer")}, "Did you mean 'year'"),
        (pd.date_range("2020-01-30", periods=3), {}, "holds dates, so a lag needs their step"),
        (pd.date_range("2020-01-30", periods=3), {"time_step": "month"}, "2020-01-30 and 2020-01-31, within one step"),
    ],
)
def test_refusals(times, options, words):
    with shard_rows(2), pytest.raises(hd.HdfeError, match=words):
        read(pd.DataFrame({"unit": "a", "year": times, "x": 1.0}), ["l(x)"], **{"panel_id": PANEL} | options)
