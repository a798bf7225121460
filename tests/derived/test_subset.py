import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.derived.view import SUBSET
from hdfe_dask.reduce.runtime import Settings, run
from hdfe_dask.sources.base import declared_order
from hdfe_dask.sources.numbered import numbered_parts
from tests.support.data import panel, shard_rows, write_parts
from tests.support.views import needs_of, read, scanned, view_of

CONTEXT = {"cutoff": np.float64(0.3), "kinds": ["a", "c"], "firm": 3, "start": pd.Timestamp("2003-01-01"), "pd": pd}


@pytest.fixture(scope="module")
def rows():
    frame = panel(rows=300)
    dates = pd.to_datetime(frame.year.astype(str)) + pd.to_timedelta(frame.firm * 20, "D")
    more = {"my col": frame.x2, "date": dates, "flag": frame.x1 > 0, "word": frame.kind + "&." + frame.n.astype(str)}
    return frame.assign(**more, row=np.arange(300), hole=frame.x1.where(frame.n > 1), one=frame.firm % 2)


@pytest.mark.parametrize(
    "subset",
    [
        "firm > 3 & x1 < 0.5 | year == 2001",
        "not (firm > 3 and x1 < 0.5) or ~flag",
        "2001 < year <= 2003 != firm",
        "kind in ['a', 'b'] and firm not in [1, 2]",
        "kind == ['a', 'b'] and firm != [1, 2]",
        "['a'] == kind",
        "`my col` * 2 > x1 ** 2",
        "word == 'a&.1' | word == \"b&.2\"",
        "date >= '2002-03-01' and date.dt.month < 6",
        "date < @start",
        "date < @pd.Timestamp('2002-02-01')",
        "x1 > @cutoff and kind in @kinds",
        "firm == @firm or kind != @kinds",
        "hole.isna()",
        "hole != hole",
        "hole == hole",
        "hole.between(-1, 1)",
        "flag",
        "abs(x1) > x2.mean() and y < y.median()",
        "word.str.startswith('a&.') or word.str.endswith('.2')",
        "word.str.contains('[AB]..1', case=False) | word.str.contains('.3', regex=False)",
    ],
)
def test_it_chooses_the_rows_that_query_does(rows, subset):
    expected = rows.query(subset, local_dict=CONTEXT).row.tolist()
    with shard_rows(110):
        assert read(rows, ["row"], subset=subset, context=CONTEXT).row.tolist() == expected
    assert 0 < len(expected) < len(rows)


@pytest.mark.parametrize(
    ("subset", "expected"),
    [
        ("x != 1", [0, 3]),
        ("x not in [1]", [0, 3]),
        ("not x == 1", [0, 3]),
        ("x != 1 or x.isna()", [0, 2, 3]),
        ("x or row == 2", [1, 2]),
        ("~x", [0, 3]),
        ("(row & 2) > 0 & g.str.endswith(('c', 'x'))", [3]),
        ("g != 'a'", [2, 3]),
        ("~g.str.contains('a', na=False)", [1, 2, 3]),
    ],
)
def test_a_row_where_it_is_missing_is_left_out(subset, expected):
    frame = pd.DataFrame({"x": [0, 1, None, 0], "g": ["a", None, "b", "c"], "row": range(4)})
    assert read(frame, ["row"], subset=subset).row.tolist() == expected


@pytest.mark.parametrize("form", ["parquet", "csv", "dask", "stream"])
def test_every_source_gives_the_same_rows(rows, form, tmp_path):
    data = {
        "csv": lambda: write_parts(rows, tmp_path, 3, "csv"),
        "dask": lambda: dd.from_pandas(rows, 5).query("row < 120 or row >= 180"),
        "stream": lambda: pytest.importorskip("polars").from_pandas(rows).lazy(),
    }.get(form, lambda: write_parts(rows, tmp_path, 3, row_group_size=20))()
    subset, names = "date >= '2002-01-01' and kind != 'b' and row > 200", ["row", "date.dt.year", "w / 2"]
    expected = rows.query(subset)
    with shard_rows(70):
        scan, table = scanned(view_of(data, subset=subset), names)
    np.testing.assert_allclose(table.to_pandas(), np.c_[expected.row, expected.date.dt.year, expected.w / 2])
    assert scan.rows + scan.excluded == (240 if form == "dask" else 300)


@pytest.mark.parametrize("filters", [True, False])
def test_statistics_come_from_the_subset_but_its_own_from_all_rows(rows, filters):
    names, chosen = [SUBSET, "I(x1 > median(x1))", "center(y)"], rows.x1 > rows.x1.median()
    with shard_rows(110):
        found = read(rows, names, subset="x1 > median(x1)", filters=filters)
    kept = rows[chosen] if filters else rows
    assert found[SUBSET].tolist() == chosen[kept.index].tolist()
    assert found[names[1]].tolist() == (kept.x1 > rows.x1[chosen].median()).tolist()
    np.testing.assert_allclose(found[names[2]], kept.y - rows.y[chosen].mean())


def test_statistics_count_frequency_weights_as_repeated_rows(rows):
    repeated = rows.loc[rows.index.repeat(rows.n)]
    kept = repeated[repeated.x1 > repeated.x1.mean()]
    found = read(rows, ["center(y)"], subset="x1 > mean(x1)", frequency="n")
    np.testing.assert_allclose(found["center(y)"], kept.drop_duplicates("row").y - kept.y.mean())


def test_with_no_subset_every_row_is_in_it(rows):
    assert read(rows, [SUBSET])[SUBSET].all()


def test_rows_that_are_kept_do_not_need_the_columns_of_the_subset(rows):
    assert len(read(rows[["x1"]], ["x1 + 1"], subset="firm > 2", filters=False)) == len(rows)


def test_parts_keep_categories_and_number_only_the_subset(rows, tmp_path):
    path = write_parts(rows.assign(kind=pd.Categorical(rows.kind, ["c", "z", "a", "b"])), tmp_path, 6)

    def work(runtime):
        engine = runtime.engine
        scan = view_of(path, subset="row >= 170 and kind != 'c'").scan(engine, needs_of(["kind"]))
        parts, spans = numbered_parts(engine, scan, 50)
        return scan, spans, declared_order(engine, parts, scan.schema[0], 50)

    with shard_rows(50):
        scan, spans, order = run(Settings(), work)
    assert list(map(len, spans)) == rows.query("row >= 170 and kind != 'c'").groupby(rows.row // 50).size().tolist()
    assert (order, scan.categorical, scan.pick, scan.rereadable(50)) == (["c", "z", "a", "b"], {"kind"}, None, [])


@pytest.mark.parametrize(
    ("subset", "words"),
    [
        ("firm > 99", "No row is in the subset 'firm > 99', of 300"),
        ("firm", "The subset 'firm' takes .* as true or false"),
        ("x1 > 0 and n", "as true or false"),
        ("kind", "not true or false"),
        ("date", "not true or false"),
        ("date > 2002", "mixes dates with plain numbers"),
        ("firm = 2", "Compare with '=='"),
        ("firm >", "Cannot read the subset 'firm >'"),
        ("firm > 1 && x1 != 0", "Write 'and'"),
        ("!(firm > 1)", "Write 'not'"),
        ("firm %in% c(1, 2)", "Write x in"),
        ("kind != None", r"x.notna\(\)"),
        ("kind == 3", "quotation marks"),
        ("x1.shift(1) > 0", r"Write l\(x, 1\)"),
        ("1 > 0", "uses no column"),
        ("frim > 1", "Did you mean 'firm'"),
        ("firm == '1'", "holds numbers"),
        ("firm.str.contains('1')", "needs a column of text"),
        ("kind.str.contains('(')", "regex=False"),
        ("x1 > @nothing", "no such constant"),
        ("__import__('os').getcwd() > x1", "not a function known"),
        (lambda frame: frame.x1 > 0, "this is a function"),
        (pd.Series([True]), "this is a Series"),
        (" ", "this is empty"),
    ],
)
def test_refusals(rows, subset, words):
    with pytest.raises(hd.HdfeError, match=words):
        read(rows, ["row"], subset=subset, context={})
