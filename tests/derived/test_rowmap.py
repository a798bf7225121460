import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from hdfe_dask.cpu import CPU
from hdfe_dask.derived.view import SUBSET
from hdfe_dask.partitioning import rowmap
from hdfe_dask.reduce.runtime import Settings
from tests.support.data import write_parts
from tests.support.views import gappy, lag, needs_of, scanned, view_of

NAMES = ["x", SUBSET, "center(y)", "d(l(x))", "I(l(g) == 'a')", "half(l(n))"]
SCOPE = {"subset": "l(n) > median(n)", "panel_id": ("unit", "year"), "context": {"half": lambda x: x / 2}}


def mapped(data, names, **options):
    def function(table):
        return np.column_stack([CPU.tables.numbers(table, name) for name in names])

    view = view_of(data, names, filters=False, **options)
    return rowmap.map_rows(view, Settings(), needs_of(names), function, names, lazy=False)


def expected(frame, fitted):
    def chosen(f):
        return lag(f, f.n, 1) > fitted.n.median()

    once, word = lag(frame, frame.x, 1), lag(frame, frame.g, 1)
    centred, is_a = frame.y - fitted.y[chosen(fitted)].mean(), (word == "a").where(word.notna())
    half = lag(frame, frame.n, 1).where(chosen(frame)) / 2
    columns = [frame.x, chosen(frame), centred, once - lag(frame, once, 1), is_a, half]
    return pd.DataFrame(dict(zip(NAMES, columns, strict=True))).astype(float)


@pytest.mark.parametrize("form", ["pandas", "stream", "parquet", "csv", "dask"])
def test_new_rows_have_their_own_lags_and_the_statistics_of_the_fit(form, tmp_path, monkeypatch):
    monkeypatch.setattr(rowmap, "_BATCH_ROWS", 80)
    fitted, new = gappy(0), gappy(1).assign(y=lambda own: own.y + 5, n=lambda own: own.n + 3.5)
    scan, _ = scanned(view_of(fitted, NAMES, **SCOPE), [name for name in NAMES if name != SUBSET])
    new = new.set_axis(new.index * 2) if form in ("pandas", "dask") else new
    data = {
        "pandas": lambda: new,
        "stream": lambda: pl.from_pandas(new).lazy(),
        "dask": lambda: dd.from_pandas(new, 4),
    }.get(form, lambda: write_parts(new, tmp_path, 4, "csv" if form == "csv" else "parquet"))()
    found = mapped(data, NAMES, settled=pickle.loads(pickle.dumps(scan.settled)), **SCOPE)
    assert isinstance(found, pd.DataFrame) == (form in ("pandas", "stream"))
    (found,) = dask.compute(found)
    pd.testing.assert_frame_equal(found, expected(new, fitted), check_column_type=False)


def test_statistics_of_a_dask_table_are_of_all_its_partitions():
    frame = gappy()
    found = mapped(dd.from_pandas(frame, 3), NAMES, **SCOPE).compute()
    pd.testing.assert_frame_equal(found, expected(frame, frame), check_column_type=False)


def test_each_partition_is_computed_once_whatever_its_types_and_order(monkeypatch):
    monkeypatch.setattr(rowmap, "_PARTITIONS_PER_BUCKET", 2)
    frame, calls = gappy().sort_values("unit", ignore_index=True).sort_values("year", kind="stable"), []
    pieces = [frame[:0], *(own for _, own in frame.groupby([frame.year.fillna(0) // 4, frame.unit.isna()]))]

    def partition(at):
        calls.append(at)
        own = pieces[at].sample(frac=1, random_state=len(calls))
        return own.astype({"unit": int}) if at % 4 == 1 and own.unit.notna().all() else own

    data = dd.from_delayed([dask.delayed(partition)(at) for at in range(len(pieces))], frame[:0], verify_meta=False)
    found = mapped(data, ["l(x)", SUBSET], panel_id=("unit", "year"), settled={}).compute()
    np.testing.assert_array_equal(found["l(x)"].sort_index(), lag(frame, frame.x, 1).sort_index())
    assert sorted(calls) == list(range(len(pieces)))


def test_new_rows_are_brought_to_the_units_of_the_fit():
    fitted = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=5).date, "age": range(5)})
    new = pd.DataFrame({"day": pd.to_datetime(["2020-01-02", "2020-01-04"]), "age": [0.5, None]})
    names = ["I(day > median(day))", "I(age + 1)"]
    settled = scanned(view_of(fitted), names)[0].settled
    for found in (mapped(new, names, settled=settled), scanned(view_of(new, settled=settled), names)[1].to_pandas()):
        np.testing.assert_array_equal(found.astype(float), [[0, 1.5], [1, np.nan]])
