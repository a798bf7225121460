"""Table formats with a log, folders, streams, and the formats that are read in chunks."""

import base64
import gzip
import json
import shutil
import struct
import sys
import zipfile

import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.orc
import pyarrow.parquet as pq
import pyreadstat
import pytest

import hdfe_dask as hd
from hdfe_dask.sources import columnar, jsonlines, readstat, streams
from tests.support.data import panel, shard_rows, write_parts
from tests.support.oracle import assert_same

FORMULA = "y ~ x1 + kind | worker + firm + year"
_Z85 = bytes.maketrans(
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~",
    b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#",
)


def fit(data, **options):
    return hd.feols(FORMULA, data, {"CRV1": "firm"}, **options)


def said(data):
    return " ".join(fit(data).notes)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    for module in (columnar, readstat, streams):
        monkeypatch.setattr(module, "CHUNK_CELLS", 1000)
    monkeypatch.setattr(columnar, "_PIECE_BYTES", 10_000)
    monkeypatch.setattr(jsonlines, "_BLOCK_BYTES", 30_000)


class TestDelta:
    def test_only_the_current_rows_are_read(self, frame, tmp_path, cluster):
        frame["kind"] = frame.kind.replace({"a": "a b/c%"}).mask(frame.index < 5)
        deltalake.write_deltalake(tmp_path, frame[:400].drop(columns="x2"), partition_by=["kind"])
        deltalake.write_deltalake(tmp_path, frame[400:], mode="append", schema_mode="merge")
        before = fit(tmp_path)
        deltalake.DeltaTable(tmp_path).delete("year = 2001")
        left = frame[frame.year != 2001]
        for data, client in ((tmp_path, None), (f"file://{tmp_path}/", cluster)):
            assert_same(fit(data, client=client), fit(left))
        assert hd.feols("y ~ x2", tmp_path).nobs == (left.index >= 400).sum()
        with pytest.raises(hd.DataError, match="have changed"):
            before.fixef()

    @pytest.mark.parametrize("rows", [70, 10_000])
    def test_deletion_vectors_and_renamed_columns(self, frame, tmp_path, rows):
        """The log is written out as the protocol has it, with a RoaringBitmapArray of one array container."""
        gone, table = [0, 3, 199, 200, 450], pa.Table.from_pandas(frame[["y", "x1", "kind", "worker", "firm", "year"]])
        pq.write_table(
            table.rename_columns([f"col-{name}" for name in table.column_names]), tmp_path / "a.parquet", 200
        )
        bitmap = struct.pack(f"<IQIIIHHI{len(gone)}H", 1681511377, 1, 0, 12346, 1, 0, len(gone) - 1, 16, *gone)
        inline = base64.b85encode(bitmap, pad=True).translate(_Z85).decode()
        kinds = {"y": "double", "x1": "double", "kind": "string"}
        fields = [
            {"name": name, "type": kinds.get(name, "long"), "nullable": True}
            | {"metadata": {"delta.columnMapping.id": at, "delta.columnMapping.physicalName": f"col-{name}"}}
            for at, name in enumerate(table.column_names, 1)
        ]
        features = ["deletionVectors", "columnMapping"]
        about = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
        about["schemaString"] = json.dumps({"type": "struct", "fields": fields})
        about["configuration"] = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "6"}
        added = {"path": "a.parquet", "partitionValues": {}, "modificationTime": 0, "dataChange": True}
        added |= {"size": (tmp_path / "a.parquet").stat().st_size, "stats": json.dumps({"numRecords": len(frame)})}
        added["deletionVector"] = {
            "storageType": "i",
            "pathOrInlineDv": inline,
            "sizeInBytes": len(bitmap),
            "cardinality": 5,
        }
        protocol = {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        }
        (tmp_path / "_delta_log").mkdir()
        actions = [{"protocol": protocol}, {"metaData": about}, {"add": added}]
        (tmp_path / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
        with shard_rows(rows):
            assert_same(found := fit(tmp_path), wanted := fit(frame.drop(gone)))
        np.testing.assert_allclose(found.resid().compute(), wanted.resid(), atol=1e-9)

    def test_its_files_are_never_read_as_they_lie(self, frame, tmp_path, monkeypatch):
        deltalake.write_deltalake(table := tmp_path / "table", frame, partition_by=["year"])
        for data in (tmp_path, table / "year=2001", f"{table}/*/*.parquet", f"{tmp_path}/*", [table, table]):
            with pytest.raises(hd.DataError, match="is a Delta table"):
                fit(data)
        assert_same(fit(deltalake.DeltaTable(table).scan()), fit(frame))
        monkeypatch.setitem(sys.modules, "deltalake", None)
        with pytest.raises(hd.DataError, match=r"Delta table, which needs the package deltalake"):
            fit(table)


@pytest.mark.parametrize(("kind", "log"), [("Iceberg", "metadata/00001-a.metadata.json"), ("Hudi", ".hoodie/x")])
def test_other_table_formats_are_refused_by_name(frame, tmp_path, kind, log):
    write_parts(frame, tmp_path / "data", 2)
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for data in (tmp_path, tmp_path / "data", f"{tmp_path}/data/*.parquet"):
        with pytest.raises(hd.DataError, match=f"{kind} table"):
            fit(data)


class TestFolders:
    def test_a_file_named_twice_counts_once(self, frame, tmp_path):
        folder = write_parts(frame, tmp_path / "data", 2)
        (tmp_path / "link.parquet").symlink_to(f"{folder}/part-0.parquet")
        for data in ([folder, folder], [folder, f"{folder}/part-1.parquet"], tmp_path):
            assert_same(fit(data), fit(frame))
            assert "more than once" in said(data)

    @pytest.mark.parametrize("ending", ["parquet", "csv", "feather"])
    def test_a_copy_is_named(self, frame, tmp_path, ending):
        for at in range(2):
            getattr(frame[at::2].reset_index(), f"to_{ending}")(tmp_path / f"{at}.{ending}")
        assert "copies" not in said(tmp_path)
        shutil.copy(tmp_path / f"1.{ending}", tmp_path / f"backup.{ending}")
        assert f"1.{ending} and {tmp_path}/backup.{ending}" in said(tmp_path)

    def test_a_compressed_copy_is_named(self, frame, tmp_path):
        for name in ("a.csv", "b.csv.gz"):
            frame.to_csv(tmp_path / name)
        assert "b.csv.gz" in said(tmp_path)

    @pytest.mark.parametrize("name", ["late.txt", "late.zip", "late.gz", "late.jsonl", "late.xlsx"])
    def test_a_file_that_is_passed_over_is_named(self, frame, tmp_path, name):
        frame[:300].to_csv(tmp_path / "early.csv")
        frame[300:].to_csv(tmp_path / name)
        for paper in ("README.txt", "LICENSE", "clean.do"):
            (tmp_path / paper).write_text("Words.")
        assert f"were not read: {tmp_path / name}. " in said(tmp_path)

    def test_a_folder_of_text_files_is_read(self, frame, tmp_path):
        frame[:300].to_csv(tmp_path / "2019.txt")
        frame[300:].to_csv(tmp_path / "2020.zip")
        assert_same(fit(tmp_path), fit(frame))

    @pytest.mark.parametrize("mark", ["NULL", "null", "nan", "None"])
    def test_null_partitions_are_missing(self, frame, tmp_path, mark):
        for year, part in frame.groupby("year"):
            write_parts(part.drop(columns="year"), tmp_path / f"year={mark if year == 2001 else year}", 1)
        assert_same(found := hd.feols("y ~ year", tmp_path), hd.feols("y ~ year", frame[frame.year != 2001]))
        assert f"year={mark} were read as missing" in found.notes[0]

    def test_partitions_of_dates_and_of_codes(self, frame, tmp_path):
        frame["day"] = pd.to_datetime(frame.year.astype(str)).dt.date
        frame["code"] = frame.kind.map({"a": "1.1", "b": "1.10", "c": "2.1"})
        frame.to_parquet(tmp_path, partition_cols=["day", "code"])
        assert_same(hd.feols("y ~ day | code", tmp_path), hd.feols("y ~ day | code", frame))


def zipped(path):
    with zipfile.ZipFile(path.with_name(f"{path.name}.zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, path.name)
    return path.with_name(f"{path.name}.zip")


def packed(path, codec, ending):
    path.with_name(path.name + ending).write_bytes(pa.compress(path.read_bytes(), codec, asbytes=True))
    return path.with_name(path.name + ending)


WRITERS = {
    "a.feather": lambda frame, path: frame.to_feather(path, chunksize=100),
    "a.orc": lambda frame, path: pa.orc.write_table(pa.table(frame), path, stripe_size=1024, batch_size=100),
    "a.jsonl": lambda frame, path: path.write_text(
        "".join(json.dumps(row.dropna().to_dict()) + "\r\n" for _, row in frame.iterrows())
    ),
    "a.dta": lambda frame, path: frame.fillna({"kind": ""}).to_stata(path, write_index=False),
    "a.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path), row_compress=True),
    "a.zsav": lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "a.sas7bdat": lambda frame, path: pyreadstat.write_sas7bdat(frame, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_plain_compressed_misnamed_and_cut_short(frame, tmp_path, name, cluster):
    frame.loc[:130, "x1"], frame.loc[400:410, "kind"] = np.nan, None
    WRITERS[name](frame, path := tmp_path / name)
    wanted, misnamed = fit(frame), shutil.copy(path, tmp_path / "data.csv")
    for data in (path, zipped(path), packed(path, "gzip", ".gz"), packed(path, "zstd", ".zst"), misnamed):
        assert_same(fit(data), wanted)
    np.testing.assert_allclose(fit(path).resid().compute(), wanted.resid(), atol=1e-9)
    assert_same(fit(path, client=cluster), wanted)
    with pytest.raises(hd.FormulaError, match="Did you mean 'x1'"):
        hd.feols("y ~ x11", path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 3])
    with pytest.raises(hd.DataError, match=r"truncated|cut short"):
        fit(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'[{"y": 1}, {"y": 2}]', "one JSON array"),
        (b'{"y": {"0": 1}, "x": {"0": 2}}', "one JSON document"),
        (b'{"y": 1}\n{"y": "n.a."}\n', r"also text such as 'n\.a\.'"),
        (b'{"y": 1}\n\n[2]\n', "Line 3 of"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "R data file"),
        (b"\xd0\xcf\x11\xe0\0", "Excel"),
    ],
)
def test_a_file_that_cannot_be_read_is_called_what_it_is(tmp_path, content, words):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(hd.DataError, match=words):
        hd.feols("y ~ 1", tmp_path / "file")


def test_json_keys_that_come_late_turn_decimal_or_are_long(frame, tmp_path):
    frame["worker"] = frame.worker.astype(object) + 2**70
    frame["x1"] = frame.x1.where(frame.index > 500, frame.x1.round())
    rows = [{k: int(v) if k == "x1" and v == int(v) else v for k, v in row.items()} for row in frame.to_dict("records")]
    rows = [{"y": 0.0, "other": [{"x1": "?"}]}] * 12_000 + rows
    (path := tmp_path / "a.ndjson").write_text("\ufeff" + "\n".join(map(json.dumps, rows)), encoding="utf-8")
    assert_same(fit(path), fit(frame))


class Stream:
    def __init__(self, table):
        self.reader = table.to_reader(50)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


STREAMS = {
    "any": lambda folder: Stream(pq.read_table(folder).filter(ds.field("year") > 2000)),
    "duckdb": lambda folder: duckdb.connect().sql(f"from '{folder}/*.parquet' where year > 2000"),
    "lazy": lambda folder: pl.scan_parquet(folder).filter(pl.col("year") > 2000),
    "filtered": lambda folder: ds.dataset(folder).filter(ds.field("year") > 2000),
    "scanner": lambda folder: ds.dataset(folder).scanner(filter=ds.field("year") > 2000),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_spills_and_serves_later_methods(frame, tmp_path, name, cluster, scratch):
    folder, wanted = write_parts(frame, tmp_path / "data", 3), fit(frame[frame.year > 2000])
    found = fit(STREAMS[name](folder), memory_limit="1MB")
    assert_same(found, wanted)
    assert found.run.spilled_bytes
    assert_same(found.with_vcov({"CRV1": "cohort"}), wanted.with_vcov({"CRV1": "cohort"}))
    np.testing.assert_allclose(found.predict(), wanted.predict())
    assert_same(fit(STREAMS[name](folder), client=cluster), wanted)
    assert not list(scratch.iterdir())


def test_the_workers_read_a_datasets_files(frame, tmp_path, cluster):
    frame.to_parquet(tmp_path, partition_cols=["year"])
    assert_same(fit(ds.dataset(tmp_path, partitioning="hive"), client=cluster), fit(frame))


def test_a_stream_that_is_spent_or_fails(frame):
    table = pa.table(frame)
    fit(reader := table.to_reader())
    with pytest.raises(hd.DataError, match="read only once"):
        fit(reader)

    def batches():
        yield from table.to_batches(100)
        raise OSError("the connection was lost")

    with pytest.raises(hd.DataError, match="the connection was lost"):
        fit(pa.RecordBatchReader.from_batches(table.schema, batches()))


def test_files_of_a_delta_table_that_are_named_one_by_one(tmp_path):
    deltalake.write_deltalake(table := tmp_path / "table", panel(), partition_by=["year"])
    assert "without its log" in said(sorted(table.glob("*/*.parquet")))
    assert "without its log" in said(ds.dataset(table, partitioning="hive"))
    (tmp_path / "outer").mkdir()
    (link := tmp_path / "outer" / "link").symlink_to(next(table.glob("year=*")))
    for path in (link, link.parent):
        with pytest.raises(hd.DataError, match="is a Delta table"):
            fit(path)


@pytest.mark.parametrize("name", ["b.csv.part", "a.csv.1", "data.2020", "texas", "license_2019.txt"])
def test_every_file_that_may_hold_rows_is_named(tmp_path, name):
    for own in ("a.csv", name, "LICENSE", "a.csv.md5"):
        panel().to_csv(tmp_path / own)
    assert f"were not read: {tmp_path / name}." in said(tmp_path)


@pytest.mark.parametrize("ending", ["csv", "feather"])
def test_a_joined_file_beside_small_parts(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(columnar, "CHUNK_CELLS", 10**6)
    frame = panel()
    for name, rows in (("wages (2019)", frame[:150]), ("wages (2020)", frame[150:]), ("all", frame)):
        getattr(rows.reset_index(drop=True), f"to_{ending}")(tmp_path / f"{name}.{ending}")
        assert ("look like copies" in said(tmp_path)) == (name == "all")


def test_a_spent_stream_predicts_nothing(tmp_path):
    found = fit(reader := pa.table(panel()).to_reader())
    with pytest.raises(hd.DataError, match="only once"):
        found.predict(reader)


def test_calls_without_notes_warn_and_prepared_data_remember(tmp_path):
    (data := tmp_path / "data").mkdir()
    for name in ("a.csv", "b.csv"):
        panel().to_csv(data / name, index=False)
    for call in (
        lambda: hd.prepare(data, tmp_path / "ready", by="firm"),
        lambda: hd.write_bin("y ~ x1", data, tmp_path / "data.bin"),
        lambda: hd.demean(data, "y", "firm"),
        lambda: hd.subsample_jackknife("mean(y)", data, size=50, count=5),
    ):
        with pytest.warns(UserWarning, match="look like copies"):
            call()
    assert "When the data were prepared: These look like copies" in said(tmp_path / "ready")
