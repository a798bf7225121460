import decimal
import io
import shutil

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hdfe_dask as hd
from tests.support.data import shard_rows, write_parts
from tests.support.oracle import assert_same

FORMULA = "y ~ x1 + kind | worker + firm + year"


def fit(data, **options):
    return hd.feols(FORMULA, data, {"CRV1": "firm"}, **options)


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("kind").cast(pl.Categorical)).lazy(),
        lambda frame: dd.from_pandas(frame, npartitions=5),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype({"kind": object, "firm": "category"}),
        lambda frame: frame.set_index(["worker", "year"]),
        lambda frame: frame.assign(year=pd.to_datetime(frame.year.astype(str)).dt.tz_localize("UTC")),
        lambda frame: frame.assign(year=pd.to_datetime(frame.year.astype(str)).dt.date),
        lambda frame: frame.assign(year=pd.PeriodIndex(frame.year.astype(str), freq="Y")),
        lambda frame: frame.assign(
            x1=[decimal.Decimal(f"{x:.20f}") for x in frame.x1], worker=frame.worker.map(decimal.Decimal)
        ),
        lambda frame: frame.assign(worker=frame.worker.astype("uint64") + 2**63),
        lambda frame: frame.assign(worker=[int(w).to_bytes(5, "big") for w in frame.worker]),
        lambda frame: frame.assign(firm=np.where(frame.index % 2, -1.0, 1.0) * 0 * (frame.firm == 0) + frame.firm / 4),
    ],
)
def test_tables_of_every_kind(frame, convert):
    before = frame.copy()
    with shard_rows(150):
        assert_same(fit(convert(frame)), fit(frame))
    assert frame.equals(before)


def test_a_dask_table_on_a_cluster(frame, cluster):
    lazy = dd.from_pandas(frame, npartitions=4)
    assert_same(fit(lazy.loc[150:], client=cluster), fit(frame[150:]))


def test_paths_of_every_kind(frame, tmp_path):
    folder = tmp_path / "da[t]a"
    write_parts(frame, folder, 3)
    for name in ("_SUCCESS", ".part-0.parquet.crc", "README.md"):
        (folder / name).write_text("not data")
    write_parts(frame, folder / "_temporary", 1)
    (folder / "part-2.parquet").rename(folder / "part-2")
    plain = shutil.copytree(folder, tmp_path / "plain")
    (tmp_path / "link").symlink_to(plain)
    frame.to_parquet(tmp_path / "one.bin2", row_group_size=77)
    remote = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(str(plain), remote, recursive=True)
    for data in (
        folder,
        f"{plain}/part-*",
        sorted(plain.glob("part-*")),
        f"file://{plain}",
        remote,
        tmp_path / "one.bin2",
        tmp_path / "link",
    ):
        assert_same(fit(data), fit(frame))


@pytest.mark.parametrize("rows", [40, 1000])
def test_hive_partitions(frame, tmp_path, rows):
    frame["kind"] = frame.kind.replace({"a": "a b/c"}).mask(frame.index < 5)
    frame.to_parquet(tmp_path, partition_cols=["year", "kind"])
    with shard_rows(rows):
        assert_same(fit(tmp_path), fit(frame))
        assert_same(hd.feols("y ~ year | kind", tmp_path), hd.feols("y ~ year | kind", frame))


def test_hive_values_007_and_7_stay_apart(frame, tmp_path):
    frame["firm"] = frame.firm.map({0: "007", 1: "7"}).fillna(frame.firm.add(10).astype(str))
    frame.to_parquet(tmp_path, partition_cols=["firm"])
    assert fit(tmp_path).effects["firm"] == 14


def test_a_key_stored_in_different_types_is_one_key(frame, tmp_path):
    kinds = [{"worker": "int32", "kind": "category"}, {"firm": "int8"}, {"worker": "float64", "firm": "float32"}]
    parts = [frame[at::3].astype(kind) for at, kind in enumerate(kinds)]
    parts[1]["kind"] = pd.Categorical(parts[1].kind, ["c", "b", "a"])
    for at, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{at}.parquet")
    with shard_rows(100):
        assert_same(fit(tmp_path), fit(frame))


def test_keys_that_differ_slightly_stay_apart(frame):
    codes = frame.worker.rank(method="dense").astype("int64")
    for worker in (codes + 2**62, codes.map(lambda code: "0" * (code % 9) + str(code // 9))):
        with shard_rows(100):
            assert_same(fit(frame.assign(worker=worker)), fit(frame))


def test_empty_files_and_an_all_null_column(frame, tmp_path):
    frame["worker"] += 2**60
    write_parts(frame, tmp_path, 2)
    frame.head(0).to_parquet(tmp_path / "no-rows.parquet")
    (tmp_path / "no-bytes.parquet").touch()
    frame.head(9).assign(x1=None, kind=np.nan, worker=np.nan).to_parquet(tmp_path / "nulls.parquet")
    with shard_rows(9):
        result = fit(tmp_path)
    assert_same(result, fit(frame))
    assert result.dropped["missing"] == 9
    assert any("no-bytes.parquet" in note for note in result.notes)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda f, p: p.write_bytes(p.read_bytes()[:3000]), r"Cannot read .*part-1.parquet.*truncated"),
        (lambda f, p: p.write_bytes(b"PAR1" + b"\xff" * 3000 + p.read_bytes()[3004:]), r"Cannot read .*part-1.parquet"),
        (lambda f, p: f.drop(columns="x1").to_parquet(p), "part-1.parquet lacks the column 'x1'"),
        (
            lambda f, p: f.astype({"firm": str}).to_parquet(p),
            "disagree on column 'firm': it is int64 in .* but string in",
        ),
        (lambda f, p: f.assign(x1=[[1]] * len(f)).to_parquet(p), "one number or label a row"),
        (lambda f, p: f.to_csv(p.with_suffix(".csv")), "mix formats"),
    ],
)
def test_a_bad_file_is_named(frame, tmp_path, spoil, words):
    write_parts(frame, tmp_path, 2)
    spoil(frame, tmp_path / "part-1.parquet")
    with pytest.raises(hd.DataError, match=words):
        fit(tmp_path)


def test_long_integer_keys_are_not_rounded_to_match_a_float_file(frame, tmp_path):
    frame.assign(worker=frame.worker + 2**60).to_parquet(tmp_path / "a.parquet")
    frame.astype({"worker": float}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(hd.DataError, match=r"'worker' in .*a\.parquet cannot be read as double"):
        fit(tmp_path)


def test_data_that_are_not_there(frame, tmp_path):
    pq.write_table(pa.Table.from_pandas(frame.head(0)), tmp_path / "none.parquet")
    (tmp_path / "folder").mkdir()
    cases = {
        "no file or folder": tmp_path / "x.parquet",
        "holds no Parquet": tmp_path / "folder",
        "no rows in": tmp_path / "none.parquet",
    }
    cases |= {"no rows in the data": frame.head(0), "cannot be a ndarray": frame.to_numpy(), "no path may be empty": ""}
    cases |= {
        "one plain type": frame.assign(firm=[1, "a"] * 300),
        "more than one column": frame.rename(columns={"x2": "x1"}),
    }
    for words, data in cases.items():
        with pytest.raises(hd.DataError, match=words):
            fit(data)


@pytest.mark.parametrize("rows", [2000, 20_000], ids=["in-batches", "whole-groups"])
def test_only_the_columns_used_are_downloaded(rows):
    rng, fetched, content = np.random.default_rng(0), [], io.BytesIO()
    frame = pd.DataFrame(rng.normal(size=(20_000, 40))).add_prefix("x").assign(firm=rng.integers(100, size=20_000))
    frame.to_parquet(content, row_group_size=5000)

    class File(fsspec.spec.AbstractBufferedFile):
        def _fetch_range(self, start, end):
            fetched.append(len(found := content.getvalue()[start:end]))
            return found

    class Remote(fsspec.AbstractFileSystem):
        """It reads ahead by 50 MB, as s3fs does."""

        protocol, cachable = "far", False

        def info(self, path, **_):
            if not path.endswith(".parquet"):
                raise FileNotFoundError(path)
            return {"name": path, "size": content.tell(), "type": "file"}

        def _open(self, path, mode="rb", **_):
            return File(self, path, mode, 50 << 20)

    fsspec.register_implementation("far", Remote, clobber=True)
    with shard_rows(rows):
        assert_same(hd.feols("x0 ~ x1 | firm", "far://panel.parquet"), hd.feols("x0 ~ x1 | firm", frame))
    assert sum(fetched) < content.tell() / 3
