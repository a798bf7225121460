"""Prepared data, data.bin and Stata files."""

import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.sources import stata
from tests.support.data import instrumented, panel, shard_rows, write_parts
from tests.support.oracle import assert_same

FORMULA = "y ~ x1 + kind | worker + firm"
DATA = Path(__file__).parents[1] / "data"


class TestPrepare:
    @pytest.mark.parametrize("form", ["frame", "csv", "cluster"])
    def test_fits_need_no_shuffle_and_no_row_is_lost(self, tmp_path, form, request):
        frame = panel(rows=4000, workers=900)
        frame["worker"] = frame.worker.astype(str).mask(frame.index < 5).mask(frame.index % 3 == 1, "big")
        frame["firm"] = frame.firm.map(lambda firm: "0" * (firm % 2) + str(firm // 2 + 1))
        frame["kind"] = frame.kind if form == "csv" else pd.Categorical(frame.kind, ["c", "b", "a"])
        data = write_parts(frame, tmp_path / "in", 2, "csv") if form == "csv" else frame
        with shard_rows(500):
            prepared = hd.prepare(
                data,
                tmp_path / "out",
                by="worker",
                client=request.getfixturevalue("cluster") if form == "cluster" else None,
            )
            fit = hd.feols(FORMULA, prepared, {"CRV1": "worker"})
        assert not fit.run.shuffled
        assert_same(fit, hd.feols(FORMULA, frame, {"CRV1": "worker"}))
        assert sorted(pd.read_parquet(prepared.path).y) == sorted(frame.y)

    def test_numeric_categories_stay_categories(self, frame, tmp_path):
        frame["region"] = pd.Categorical(frame.region, [2, 0, 1, 3])
        assert_same(
            hd.feols("y ~ region", hd.prepare(frame, tmp_path / "out", by="worker")), hd.feols("y ~ region", frame)
        )
        (tmp_path / "out" / ".git").mkdir()
        with pytest.raises(hd.DataError, match="more than prepared"):
            hd.prepare(frame, tmp_path / "out", by="worker", overwrite=True)

    def test_nothing_is_overwritten_unasked(self, frame, tmp_path):
        source, target = write_parts(frame, tmp_path / "in", 2), tmp_path / "out"
        assert run(["prepare", source, str(target), "--by", "worker", "--columns", "y,x1"]) == 0
        assert list(pd.read_parquet(target)) == ["y", "x1", "worker"]
        for data, path, overwrite, words in [
            (source, target, False, "already"),
            (frame, source, True, "more than prepared"),
            (target, target, True, "the input"),
        ]:
            with pytest.raises(hd.DataError, match=words):
                hd.prepare(data, path, by="worker", overwrite=overwrite)

        def interrupt(event):
            if event.stage == "shuffle" and event.finished:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            hd.prepare(frame.head(9), target, by="worker", overwrite=True, progress=interrupt)
        assert (len(pd.read_parquet(target)), sorted(path.name for path in tmp_path.iterdir())) == (600, ["in", "out"])
        assert hd.prepare(frame.head(9), target, by="worker", overwrite=True).rows == len(pd.read_parquet(target)) == 9

    @pytest.mark.parametrize(
        ("spoil", "words"),
        [
            (lambda f: (f / "hdfe-part-00001.parquet").unlink(), "00001.parquet is missing"),
            (lambda f: (f / "hdfe-part-00001.parquet").write_bytes(b""), "00001.parquet is missing"),
            (lambda f: (f / "hdfe-part-00001.parquet").write_bytes(b"PAR1"), "has changed"),
            (lambda f: (f / "_hdfe_manifest.json").unlink(), "incomplete"),
            (lambda f: (f / "_hdfe_manifest.json").write_text("{"), "damaged"),
            (lambda f: (f / "_hdfe_manifest.json").write_text('{"format_version": 2}'), "Upgrade"),
        ],
    )
    def test_a_folder_that_is_not_whole_is_refused(self, frame, tmp_path, spoil, words):
        with shard_rows(200):
            hd.prepare(frame, tmp_path / "out", by="worker")
        spoil(tmp_path / "out")
        with pytest.raises(hd.DataError, match=words):
            hd.feols(FORMULA, tmp_path / "out")

    def test_format_version_1_opens(self):
        assert_same(hd.feols("y ~ x1 | firm", DATA / "prepared-v1"), hd.feols("y ~ x1 | firm", instrumented(rows=60)))


def by_hand(frame, precision=None):
    real = "<f4" if precision else "<f8"
    head = struct.pack("<qiiii", len(frame), 2, 2, 1, 1) + (b"" if precision is None else struct.pack("<i", precision))
    ids = [frame[name].rank(method="dense").to_numpy("<i4") for name in ("worker", "firm", "cohort")]
    return head + b"".join(
        block.tobytes()
        for block in [*(frame[name].to_numpy(real) for name in ("y", "x1", "x2")), *ids, frame.w.to_numpy(real)]
    )


class TestBin:
    @pytest.mark.parametrize("precision", [None, 0, 1])
    def test_the_command_needs_no_formula(self, frame, tmp_path, capsys, precision):
        (tmp_path / "data.bin").write_bytes(by_hand(frame, precision))
        with shard_rows(170):
            assert run(["fit", str(tmp_path / "data.bin"), "--json"]) == 0
        expected = hd.feols("y ~ x1 + x2 | worker + firm", frame, {"CRV1": "cohort"}, weights="w")
        errors = [row["std_error"] for row in json.loads(capsys.readouterr().out)["coefficients"]]
        np.testing.assert_allclose(errors, expected.se(), rtol=1e-5 if precision else 1e-10)

    @pytest.mark.parametrize("precision", ["float64", "float32"])
    def test_writing_gives_the_very_bytes(self, frame, tmp_path, precision, cluster):
        frame.loc[::9, "x2"] = np.nan
        with shard_rows(170):
            options = {
                "cluster": "cohort",
                "weights": "w",
                "precision": precision,
                "client": cluster if precision == "float32" else None,
            }
            blocks = hd.write_bin("y ~ x1 + x2 | worker + firm", frame, tmp_path / "data.bin", **options)
        assert (tmp_path / "data.bin").read_bytes() == by_hand(frame.dropna(), 1 if precision == "float32" else None)
        assert (blocks["fe2"], blocks["weight"]) == ("firm", "w")

    def test_convert_keeps_an_intercept(self, frame, tmp_path, capsys):
        target = str(tmp_path / "data.bin")
        assert (
            run(["convert", "y ~ x1 + kind", write_parts(frame, tmp_path / "in", 2), target, "--cluster", "firm"]) == 0
        )
        assert "x1\tIntercept" in capsys.readouterr().out
        assert run(["fit", target, "--output", str(tmp_path / "fit.json")]) == 0
        np.testing.assert_allclose(
            hd.load(tmp_path / "fit.json").tidy(), hd.feols("y ~ x1 + kind", frame, {"CRV1": "firm"}).tidy()
        )

    @pytest.mark.parametrize(
        ("spoil", "words"),
        [
            (lambda data: data[:-5000], "ends inside the block 'cluster'"),
            (lambda data: data + b"12345678", "after the last block, 'weight'"),
            (lambda data: struct.pack("<q", 2**60) + data[8:], "ends inside the block 'y'"),
            (lambda data: data[:8] + struct.pack("<i", 2**30) + data[12:], "header block"),
            (lambda data: data[:9], "too few"),
            (lambda data: data[: 24 + 600 * 28 + 8] + bytes(4) + data[24 + 600 * 28 + 12 :], "'fe2' .* id 0 in row 3"),
        ],
    )
    def test_a_bad_file_names_the_block(self, frame, tmp_path, spoil, words):
        (tmp_path / "data.bin").write_bytes(spoil(by_hand(frame)))
        with pytest.raises(hd.DataError, match=words):
            hd.feols("y ~ x1 | fe2", tmp_path / "data.bin")

    def test_a_stored_file_opens(self):
        np.testing.assert_allclose(
            hd.feols("y ~ x1 | fe1", DATA / "v1.bin").tidy(), hd.feols("y ~ x1 | firm", instrumented(rows=60)).tidy()
        )


@pytest.mark.parametrize("version", [114, 118])
def test_stata(frame, tmp_path, monkeypatch, version):
    monkeypatch.setattr(stata, "CHUNK_CELLS", 1500)
    frame.loc[400:410, "kind"], frame.loc[::70, "x1"] = None, np.nan
    frame["firm"] = frame.firm.astype("Int16").mask(frame.index == 500)
    frame.assign(kind=frame.kind.fillna("")).to_stata(
        path := tmp_path / "panel.dta", version=version, write_index=False
    )
    assert_same(hd.feols(FORMULA, path), hd.feols(FORMULA, frame))
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(hd.DataError, match="truncated"):
        hd.feols(FORMULA, path)
