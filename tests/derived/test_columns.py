import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hdfe_dask as hd
from hdfe_dask.derived.view import SUBSET, View
from hdfe_dask.formula.scope import Scope
from hdfe_dask.reduce.runtime import Settings, run
from hdfe_dask.sources.base import Reader
from hdfe_dask.sources.frames import FrameSource
from tests.gpu.conftest import emulated  # noqa: F401
from tests.support.data import shard_rows, write_parts
from tests.support.views import gappy, lag, needs_of, read, scanned, view_of

PANEL = ("unit", "year")


def test_keys_keep_their_types():
    table = pa.table(
        {
            "id": [2**60 + 1, 2**60 + 3, None],
            "age": [19, 20, None],
            "g": ["a", "b", None],
            "day": pa.array([0, 400, None], pa.date32()),
        }
    )
    expected = {
        "I(age // 10)": pa.array([1, 2, None]),
        "I(id + 1)": pa.array([2**60 + 2, 2**60 + 4, None]),
        "I(id % 10)": pa.array([7, 9, None]),
        "I(age > 19)": pa.array([False, True, None]),
        "age / 2": pa.array([9.5, 10, np.nan]),
        "day.dt.year": pa.array([1970, 1971, None]),
        "np.where(age > 19, g, 'young')": pa.array(["young", "b", None], pa.large_string()),
        "`day`": table["day"].combine_chunks(),
    }
    _, found = scanned(view_of(table), list(expected))
    assert found.schema.types == [own.type for own in expected.values()]
    assert str(found.to_pydict()) == str(pa.table(expected).to_pydict())
    with pytest.raises(hd.DataError, match="too long for 64 bits"):
        read(table, ["I(id * 100)"])


def test_a_stored_column_wins_and_a_misspelt_one_is_no_expression():
    frame = pd.DataFrame({"a": [5], "b": [1], "a - b": [7], "wage (usd)": [2], "net-income": [3]})
    assert read(frame, ["a - b", "a-b", "wage (usd)", "I(`a - b` + 1)"]).iloc[0].tolist() == [7, 4, 2, 8]
    assert read(frame.set_index("a - b"), ["a - b"]).iloc[0, 0] == 7
    for name, meant in {"wage (USD)": "wage \\(usd\\)", "net-incom": "net-income", "log(aa)": "a"}.items():
        with pytest.raises(hd.FormulaError, match=f"is not in the table. Did you mean '{meant}'"):
            read(frame, [name])


def test_plain_columns_are_the_scan_of_the_source_itself():
    class Watched(FrameSource):
        def readable(self, engine, some):
            raise AssertionError

        def scan(self, engine, needs):
            return needs

    needs = needs_of(["x", "Sepal.Length", "my col"])
    assert View(Watched(None), Scope(panel_id=PANEL)).scan(None, needs) is needs


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cap(x)", lambda f: f.x.clip(-1, 1)),
        ("cap(x * z, top=bound)", lambda f: (f.x * f.z).clip(-1, 0.5)),
        ("exp(cap(center(y)))", lambda f: np.exp((f.y - f.y.mean()).clip(-1, 1))),
        ("cap(l(cap(x, 0.5)) + 1)", lambda f: (lag(f, f.x.clip(-1, 0.5), 1) + 1).clip(-1, 1)),
        ("l(cap(l(x)))", lambda f: lag(f, lag(f, f.x, 1).clip(-1, 1), 1)),
        ("I(recode(g, names) == 'A')", lambda f: (f.g == "a").where(f.g.isin(["a", "b"]))),
        ("np.digitize(n, [10, 20])", lambda f: np.digitize(f.n, [10, 20])),
        ("log(n)", lambda f: f.n + 1),
        ("late(row)", lambda f: f.row.where(f.row > 150)),
    ],
)
def test_functions_of_the_context(name, expected):
    context = {
        "cap": lambda x, top=1: x.clip(-1, top),
        "recode": lambda x, names: x.map(names),
        "late": lambda row: [own if own > 150 else None for own in row],
        "log": lambda x: x + 1,
        "names": {"a": "A", "b": "B"},
        "bound": 0.5,
        "exp": np.exp,
        "np": np,
    }
    with shard_rows(100):
        found = read(frame := gappy(), [name], context=context, panel_id=PANEL)[name]
    np.testing.assert_allclose(found.astype(float), np.asarray(expected(frame), float))


def test_a_function_may_give_categories_and_runs_on_a_cluster(cluster):
    def band(n):
        return pd.cut(n, [-1, 10, 30, 99], labels=["low", "mid", "high"])

    frame, names = gappy(), ["band(n)", "I(band(n) > 'low')"]
    with shard_rows(150):
        scan, found = scanned(view_of(frame, names, context={"band": band}), names, cluster)
    assert (scan.categorical, list(scan.orders["band(n)"])) == ({"band(n)"}, ["low", "mid", "high"])
    assert found.to_pydict() == dict(zip(names, [band(frame.n).tolist(), (frame.n > 10).tolist()], strict=True))


def test_a_function_sees_only_the_subset_and_cannot_change_the_data():
    def root(x):
        assert (x > 0).all()
        x[:] = np.sqrt(x)
        return x

    frame = gappy()
    found = read(frame, ["root(y)", "y"], context={"root": root}, subset="y > 0")
    np.testing.assert_allclose(found["root(y)"] ** 2, gappy().query("y > 0").y)
    pd.testing.assert_frame_equal(frame, gappy())


@pytest.mark.parametrize(
    ("function", "words"),
    [
        *(
            (own, "the same row among other rows")
            for own in (
                lambda x: x - x.mean(),
                lambda x: x.rank(),
                lambda x: x.shift(),
                lambda x: x.cumsum(),
                lambda x: x.clip(x.quantile(0.001), x.quantile(0.999)),
                lambda x: x.fillna(x.mean()),
                lambda x: x.sort_values(),
                lambda x: x == x.max(),
                lambda x: pd.qcut(x, 4),
                lambda x: x + np.random.default_rng().normal(size=len(x)),
                lambda x: x + np.arange(288),
            )
        ),
        (lambda x: x.mean(), "one float64 for 288 rows"),
        (lambda x: x.dropna(), "the shape"),
        (lambda x: x.no_such_method(), r"own\(\) raised AttributeError"),
        (lambda x, lock=threading.Lock(): x, "cannot be pickled"),  # noqa: B008
    ],
)
def test_a_function_must_work_on_each_row_alone(function, words):
    with pytest.raises(hd.HdfeError, match=words):
        read(gappy(), ["own(x)"], context={"own": function})


def test_a_statistic_that_is_trivial_in_each_file_is_found(tmp_path):
    path = write_parts(pd.DataFrame({"year": np.repeat([2000, 2001, 2002], 10)}), tmp_path, 3)
    with shard_rows(10), pytest.raises(hd.FormulaError, match="among other rows"):
        read(path, ["own(year)"], context={"own": lambda x: x - x.min()})


def test_meanings_and_signatures_differ_where_the_values_may():
    frame = gappy().assign(other=lambda own: own.unit + 1)
    names = ["x + c", "center(y)", "l(center(y))", "own(x)", SUBSET]
    usual = {"subset": "n > 9", "panel_id": PANEL, "context": {"c": 1, "own": abs}}

    def marks(**changes):
        view = view_of(frame, names, **usual | changes)
        assert view.signature("x") == "x"
        return scanned(view, names)[0].meanings, {name: view.signature(name) for name in names}

    base = marks()
    for changes, differing in [
        ({"filters": False}, []),
        ({"subset": "n > 19"}, ["center(y)", SUBSET]),
        ({"panel_id": ("other", "year")}, ["l(center(y))"]),
        ({"time_step": 2}, ["l(center(y))"]),
        ({"context": {"c": 2, "own": abs}}, ["x + c"]),
    ]:
        for old, new in zip(base, marks(**changes), strict=True):
            assert {name for name in names if old[name] != new[name]} == {*differing, "own(x)"}


def test_only_the_parts_stay_held():
    def work(runtime):
        view = view_of(gappy(), subset="n > 9", panel_id=PANEL)
        parts = view.scan(runtime.engine, needs_of(["l(x)", "y"])).parts(100)
        return set(runtime.engine._store._in_memory) == set(parts.refs)

    with shard_rows(100):
        assert run(Settings(), work)


@pytest.mark.parametrize(("subset", "is_direct"), [(None, True), ("row >= 100", True), ("n > 9", False)])
def test_whole_row_groups_of_stored_columns_reach_a_gpu_directly(emulated, tmp_path, subset, is_direct):  # noqa: F811
    (frame := gappy()).to_parquet(path := tmp_path / "rows.parquet", row_group_size=100)

    def work(runtime):
        scan = view_of(path, subset=subset).scan(runtime.engine, needs_of(["y", "y * 2"]))
        reader, backend = Reader(runtime.backend, scan.schema, 1000), runtime.backend

        def look(part):
            sums = [
                float(backend.tables.numbers(t, n).sum()) for n in ("y", "y * 2") for t in reader.batches(part, [n])
            ]
            return [reader.nearest(part, [name]) is reader for name in ("y", "y * 2")], sums

        return runtime.engine.collect("look", look, scan.parts(1000))

    total = frame.query(subset or "row >= 0").y.sum()
    assert run(Settings(device="cuda"), work) == [([is_direct, False], pytest.approx([total, 2 * total]))]
