import datetime

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hdfe_dask.derived.definitions import Definer
from hdfe_dask.derived.pruning import Pruner
from hdfe_dask.derived.view import SUBSET
from hdfe_dask.reduce.runtime import Settings, run
from hdfe_dask.sources.parquet import ParquetPart
from tests.support.views import needs_of, read, view_of

STAMPS = [pd.Timestamp("2019-12-31 23:30") + pd.Timedelta(own, "ns") for own in (0, 1, 2, 3600 * 10**9, 10**17)]
WORDS = ["", "K", "\u212a", "UK", "a", "e\u0301", "é", "f", "z" * 5000, "z" * 5001]
COLUMNS = {
    "small": (pa.int8(), [-3, 0, 1, 2, 100]),
    "long": (pa.int64(), [-(2**62), 5, 2**53, 2**53 + 1, 2**53 + 2]),
    "unsigned": (pa.uint64(), [0, 7, 2**63, 2**64 - 1]),
    "real": (pa.float64(), [-np.inf, -0.0, 0.0, 0.1, np.nan, 2.5, np.inf]),
    "narrow": (pa.float32(), [0.1, 0.2, np.nan, 0.3, 16777216.0]),
    "flag": (pa.bool_(), [False, True]),
    "word": (pa.string(), WORDS),
    "day": (pa.date32(), [datetime.date(*own) for own in [(1969, 1, 1), (2019, 12, 31), (2020, 1, 1), (2021, 5, 5)]]),
    "stamp": (pa.timestamp("ns"), STAMPS),
    "zoned": (pa.timestamp("ms", "Asia/Tokyo"), [STAMPS[0], STAMPS[3], pd.Timestamp("2019-12-31 14:59")]),
}


def written(value):
    if isinstance(value, datetime.date):
        return repr(str(value))
    return f"float('{value}')" if isinstance(value, float) and not np.isfinite(value) else repr(value)


def condition(rng, depth):
    if depth and rng.random() < 0.7:
        first, second = condition(rng, depth - 1), condition(rng, depth - 1)
        return rng.choice([f"not ({first})", f"({first}) and ({second})", f"({first}) or ({second})"])
    name = rng.choice([*COLUMNS, "folder"])
    values = COLUMNS[name][1] if name in COLUMNS else [0, 1, 2]
    first, second = (written(values[at]) for at in rng.integers(len(values), size=2))
    sign = rng.choice(["==", "!=", "<", "<=", ">", ">="])
    forms = [f"{name} {sign} {first}", f"{first} {sign} {name}", f"{name} in [{first}, {second}]", f"{name}.isna()"]
    forms += [f"{name}.dt.year {sign} 2020"] * (name in ("day", "stamp", "zoned")) + ["flag"] * (name == "flag")
    forms += [f"{name} in [{first}, None]"] * (name in ("small", "long", "real", "word"))
    return rng.choice([*forms, *[f"-{name} {sign} {first}", f"{name} {sign} small"] * (name in ("real", "folder"))])


def test_no_row_group_with_a_row_of_the_subset_is_ruled_out(tmp_path):
    rng = np.random.default_rng(0)
    for folder in ("0", "1", "2", "__HIVE_DEFAULT_PARTITION__"):
        columns = {}
        for name, (kind, values) in COLUMNS.items():
            places = (rng.integers(len(values) + 1, size=(6, 1)) + (rng.random((6, 3)) < 0.3)).ravel()
            columns[name] = pa.array([[*values, None, values[0]][at] for at in places], kind)
        (tmp_path / f"folder={folder}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"folder={folder}" / "part.parquet", row_group_size=3)
    names = [*COLUMNS, "folder"]

    def work(runtime):
        scan = view_of(tmp_path).scan(runtime.engine, needs_of(names))
        ((part, _),) = scan.rereadable(1000)
        whole, skipped = pa.concat_tables(read_whole(part, scan.schema)), 0
        for _ in range(150):
            view = view_of(whole, subset=str(condition(rng, 2)), filters=False, settled={})
            (own,) = runtime.engine.fetch(view.scan(runtime.engine, needs_of([SUBSET])).parts(1000))
            possible = Pruner.of(Definer(view.scope, lambda: names).subset(), scan.schema).rows(part)
            if possible is not None:
                assert possible[own.held[SUBSET][1].to_numpy()].all(), view.scope.subset[:300]
                skipped += (~possible).mean()
        return skipped

    assert run(Settings(), work) > 35


def read_whole(part, schema):
    return (table.cast(schema) for batch in part.read(schema, 1000) for _, table in batch)


@pytest.fixture
def groups_read(monkeypatch):
    """For each column, the row groups that have been read of it."""
    found, real = {}, ParquetPart.read

    def watched(self, schema, limit):
        for name in schema.names:
            found.setdefault(name, set()).update((group.file.path, group.number) for group in self.groups)
        return real(self, schema, limit)

    monkeypatch.setattr(ParquetPart, "read", watched)
    return found


@pytest.fixture(scope="module")
def years():
    frame = pd.MultiIndex.from_product([range(2000, 2004), range(20)], names=["year", "unit"]).to_frame(False)
    dates = pd.to_datetime(frame.year.astype(str)) + pd.to_timedelta(frame.unit, "D")
    return frame.assign(x=np.arange(80.0), y=1.0, state=np.where(frame.unit < 10, "KS", "TX"), date=dates)


@pytest.mark.parametrize(
    ("subset", "count"),
    [
        ("year == 2001", 2),
        ("year % 2 == 0 and unit >= 10", 2),
        ("not (year > 2000 or state == 'KS') or x > 75", 3),
        ("state in ['KS']", 4),
        ("date >= '2003-01-11'", 1),
        ("date.dt.year == 2002", 2),
        ("y > 0", 8),
    ],
)
def test_only_row_groups_that_can_hold_the_subset_are_read(years, subset, count, tmp_path, groups_read):
    years.to_parquet(tmp_path, partition_cols=["year"], row_group_size=10)
    assert run(Settings(), lambda runtime: view_of(tmp_path, subset=subset).skips(runtime.engine)) == (count < 8)
    assert not groups_read
    assert read(tmp_path, ["x"], subset=subset).x.tolist() == years.query(subset).x.tolist()
    assert max(map(len, groups_read.values())) == count


def test_with_lags_only_their_inputs_are_read_in_full(years, tmp_path, groups_read):
    deltalake.write_deltalake(tmp_path, years, partition_by=["year"])
    found = read(tmp_path, ["l(x)", "y"], subset="year == 2002 and state == 'TX'", panel_id=("unit", "year"))
    assert found["l(x)"].tolist() == list(range(30, 40))
    assert {name: len(own) for name, own in groups_read.items()} == {"x": 4, "unit": 4, "year": 4, "state": 1, "y": 1}
