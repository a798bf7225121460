"""Whole fits through the GPU back end's own host code."""

import json
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed.protocol import deserialize, serialize

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.cli import run
from hdfe_dask.formula.comparison import disagreeing_functions
from hdfe_dask.gpu import CUDA, kernels, probe
from hdfe_dask.reduce.boxes import Rooms, WorkerRunner
from tests.support import cuda
from tests.support.data import in_pieces, instrumented, panel, shard_rows, write_parts
from tests.support.likelihoods import outcomes
from tests.support.oracle import assert_same
from tests.support.reference import CASES, check, frame_of, sharing_a_fit

FORMULA = "y ~ x1 + x2 | worker + firm + year"
SMALL = [case for case in CASES if case["call"] == "feols" and case["expect"].get("nobs", 0) < 20_000]
WIDE = f"y ~ {' + '.join(f'z{j}' for j in range(12))} | worker + year"


def on_both(formula, data, *arguments, **options):
    fit = hd.feols(formula, data, *arguments, device="cuda", **options)
    assert fit.run.device == "cuda"
    assert_same(fit, hd.feols(formula, data, *arguments, device="cpu", **options))
    return fit


def device_memory(size):
    return dask.config.set({"hdfe.device_memory_limit": size})


@pytest.fixture(scope="module")
def wide():
    frame = panel(rows=12_000, workers=1200)
    return frame.join(pd.DataFrame(np.random.default_rng(0).normal(size=(12_000, 12))).add_prefix("z"))


@pytest.mark.parametrize("cases", sharing_a_fit(SMALL))
@pytest.mark.parametrize("fits", [True, False], ids=["roomy", "too-small"])
def test_reference_cases(gpu, cases, fits):
    """A small device cuts dozens of shards. The first model of each table gets them, and the others eight."""
    frame = frame_of(case := cases[0])
    is_first = case is next(own for own in SMALL if own["data"] == case["data"])
    rows = None if fits or is_first else len(frame) // 8
    with device_memory(None if fits else max(80 * len(frame), 20_000)), shard_rows(rows):
        run = check(case, frame, *cases[1:], device="cuda").run
    assert run.device == "cuda"
    assert fits or run.shards > 5 or len(frame) < 100


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "worker"}, {"CRV1": "cohort + firm^year"}])
@pytest.mark.parametrize("grouped", [False, True])
def test_partitioned_fits_with_text_keys_and_missing_values(gpu, tmp_path, vcov, grouped):
    frame = panel(rows=2500, workers=900).astype({"firm": str})
    frame.loc[::40, "x1"], frame.loc[::55, "firm"] = np.nan, None
    frame["year"] = pd.to_datetime(frame.year.astype(str)).dt.date
    folder = write_parts(frame.sort_values("worker") if grouped else frame, tmp_path, 3, row_group_size=700)
    with shard_rows(500):
        assert on_both(FORMULA, folder, vcov, weights="n", weights_type="fweights").run.shuffled is not grouped


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_terms_and_what_needs_the_host(gpu, frame, precision):
    terms = (
        "kind * x1 + C(region, contr.sum) + log(w) + I((x2 > 0) & (kind == 'a')) + C(n % 2) + scale(x2) + bs(w, df=4)"
    )
    fit = on_both(f"y ~ {terms} + poly(x1, 2):n | worker", frame, precision=precision)
    assert fit.run.host_terms == ("scale(x2)", "bs(w, df=4)", "poly(x1, 2)")


@pytest.mark.parametrize("method", ["implicit", "banded", "sparse", "two-level"])
def test_iterative_solvers(gpu, frame, monkeypatch, method):
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 0)
    monkeypatch.setattr(schur, "_MOST_HUBS", 8)
    slow = iter([1e9] * 2)
    if method == "implicit":
        monkeypatch.setattr(schur, "form", lambda *_: None)
    if method == "two-level":
        monkeypatch.setattr("hdfe_dask.absorb.iteration._forecast", lambda path, _: 50.0 * (len(path) > 2))
    if method == "banded":  # the last that a GPU tries
        monkeypatch.setattr(
            "hdfe_dask.absorb.iteration._forecast", lambda path, _: next(slow, 0) if len(path) > 2 else 0
        )
    assert on_both("y ~ x1 + x2 + region | worker + firm + year", frame, weights="w").run.solver == method


def test_hive_folders_and_files_that_need_a_cast(gpu, frame, tmp_path):
    frame.to_parquet(tmp_path / "hive", partition_cols=["year"])
    on_both(FORMULA, tmp_path / "hive")
    frame[:300].astype({"firm": "int8"}).to_parquet(tmp_path / "a.parquet")
    frame[300:].to_parquet(tmp_path / "b.parquet")
    with shard_rows(300):
        on_both(FORMULA, [tmp_path / "a.parquet", tmp_path / "b.parquet"])


@pytest.mark.parametrize("device", ["cuda", "cpu"])
def test_a_cudf_frame(gpu, frame, device):
    import cudf

    frame["kind"] = pd.Categorical(frame.kind, ["c", "a", "b"])
    frame["worker"] = (frame.worker + 2**60).astype("Int64").mask(frame.index < 3)
    given = getattr(cudf.DataFrame, "from_arrow", cudf.DataFrame)(pa.Table.from_pandas(frame).replace_schema_metadata())
    with shard_rows(250):
        assert_same(hd.feols("y ~ x1 + kind | worker", given, device=device), hd.feols("y ~ x1 + kind | worker", frame))


@pytest.mark.parametrize("rows", [250, 1000])
@pytest.mark.parametrize("saved", ["indexed", "every-other", "stale"])
def test_a_file_with_a_pandas_index(gpu, frame, tmp_path, saved, rows):
    table = pa.Table.from_pandas(
        {"indexed": frame.set_index(["firm", "year"]), "every-other": frame.iloc[::2]}.get(saved, frame[:400])
    )
    pq.write_table(pa.concat_tables([table] * (1 + (saved == "stale"))), tmp_path / "a.parquet")
    with shard_rows(rows):
        on_both(FORMULA, tmp_path / "a.parquet")


def test_a_cudf_category_of_integers_with_nulls(gpu, frame):
    import cudf

    frame["firm"] = pd.Categorical(frame.firm).remove_categories(0)
    given = getattr(cudf.DataFrame, "from_arrow", cudf.DataFrame)(pa.Table.from_pandas(frame).replace_schema_metadata())
    assert_same(hd.feols(FORMULA, given, device="cuda"), hd.feols(FORMULA, frame))


def test_every_function_of_a_formula_agrees(gpu):
    assert disagreeing_functions(CUDA) == []


@pytest.mark.parametrize(
    "term",
    ["C(share // 0.1)", "I(share % 0.1 < 0.05)", "C(floor(log10(size)))", "I(log10(size) >= 2)", "C(log10(size))"],
)
def test_rows_fall_in_the_same_bins(gpu, frame, term):
    frame = frame.assign(share=frame.index % 101 / 100, size=10.0 ** (frame.index % 4))
    assert on_both(f"y ~ {term} | firm", frame).run.host_terms == (term,) * ("log" in term)


def test_a_damaged_file_is_named(gpu, frame, tmp_path):
    frame.to_parquet(path := tmp_path / "a.parquet")
    path.write_bytes(b"PAR1" + b"\xff" * 3000 + path.read_bytes()[3004:])
    with pytest.raises(hd.DataError, match=r"Cannot read .*a\.parquet"):
        hd.feols(FORMULA, path, device="cuda")


class TestTransfers:
    def test_rows_go_up_once_and_nothing_of_their_size_comes_down(self, ready, wide):
        with shard_rows(4000):
            hd.feols(WIDE, wide, {"CRV1": "worker"}, device="cuda")
        rows = 8 * 15 * len(wide)
        assert rows <= sum(ready.uploads) < 1.02 * rows
        assert sum(ready.downloads) < 0.05 * rows
        assert max(ready.downloads) <= 8 * 1200
        assert ready.used < 1000

    @pytest.mark.parametrize("form", ["parquet", "cudf", "dask-cudf"])
    def test_parquet_and_cudf_never_pass_through_the_host(self, ready, wide, tmp_path, form):
        import cudf

        data = write_parts(wide, tmp_path, 3) if form == "parquet" else cudf.DataFrame(pa.Table.from_pandas(wide))
        if form == "dask-cudf":
            data = LazyFrame([cudf.DataFrame(data.table[start : start + 4000]) for start in (0, 4000, 8000)])
        with shard_rows(4000):
            fit = hd.feols(WIDE, data, {"CRV1": "worker"}, device="cuda")
        assert sum(ready.uploads) + sum(ready.downloads) < 0.06 * 8 * 15 * len(wide)
        assert_same(fit, hd.feols(WIDE, wide, {"CRV1": "worker"}))

    @pytest.mark.parametrize("memory_limit", [None, "1MB"], ids=["from-pinned-memory", "from-disk"])
    def test_shards_stream_through_a_device_too_small_for_them(self, emulated, wide, scratch, memory_limit):
        assert probe.probe().problem is None
        emulated.reset()
        emulated.capacity = 8 * 15 * len(wide) // 2
        with device_memory(emulated.capacity), dask.config.set(num_workers=2):
            fit = on_both(WIDE, wide, {"CRV1": "firm"}, memory_limit=memory_limit)
        assert (fit.run.spilled_bytes > 0) is (memory_limit is not None)
        assert sum(emulated.uploads) > 3 * emulated.capacity
        assert len(emulated.streams - {None}) == fit.run.threads
        assert not list(scratch.iterdir())


class LazyFrame:
    """What a fit uses of a Dask-cuDF DataFrame."""

    __module__ = "dask_cudf"

    def __init__(self, parts):
        self.parts, self.columns = parts, parts[0].columns

    def __getitem__(self, names):
        return LazyFrame([part[names] for part in self.parts])

    def to_delayed(self):
        return [dask.delayed(lambda part=part: part)() for part in self.parts]


class TestMemory:
    def test_running_out_is_retried_with_smaller_shards(self, ready, wide):
        ready.capacity = 1_000_000
        with device_memory(16_000_000):
            assert on_both(WIDE, wide).run.shards > 10

    def test_running_out_for_good_says_what_to_set(self, ready, wide):
        ready.capacity = 10_000
        with pytest.raises(hd.DeviceError, match=r"ran out of memory.*hdfe\.device_memory_limit"):
            hd.feols(WIDE, wide, device="cuda")

    def test_cupy_and_cudf_share_one_pool(self, ready):
        state, resources = sys.modules["cupy"].state, sys.modules["rmm.mr"]
        assert isinstance(state["resource"], resources.PoolMemoryResource)
        assert state["allocator"] is sys.modules["rmm.allocators.cupy"].rmm_cupy_allocator

    @pytest.mark.parametrize("family", ["pickle", "cuda"])
    def test_a_boxed_shard_is_sized_and_serialised(self, ready, family):
        arrays = [np.arange(6000.0).reshape(3, -1).T, np.zeros((0, 2), "int32"), np.array([True])]
        runner = WorkerRunner(CUDA, Rooms(10**6, 10**6))
        held = runner(lambda: {"device": [CUDA.xp.asarray(array) for array in arrays], "host": np.arange(3)})
        assert 48_000 < dask.sizeof.sizeof(held) < 49_000
        header, frames = serialize(held, serializers=[family], on_error="raise")
        assert bool(ready.downloads) is (family == "pickle")
        back = deserialize(header, frames).value.load()
        np.testing.assert_equal([*map(CUDA.to_host, back["device"]), back["host"]], [*arrays, np.arange(3)])


class TestChoice:
    def test_importing_loads_no_gpu_package(self):
        code = "import sys, hdfe_dask as hd; hd.feols, hd.cuda_cluster\n"
        code += "print({'cupy', 'cudf', 'rmm', 'dask_cuda'} & set(sys.modules))"
        assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"

    def test_cuda_never_falls_back(self, frame):
        if not probe.probe().problem:
            pytest.skip("this machine has a GPU")
        with pytest.raises(hd.DeviceError, match=r"hdfe-dask\[cuda12\]|NVIDIA driver"):
            hd.feols(FORMULA, frame, device="cuda")
        with pytest.raises(hd.DeviceError, match=r"hdfe-dask\[cuda12\]|NVIDIA driver"):
            hd.cuda_cluster()
        assert hd.feols(FORMULA, frame, device="auto").run.device == "cpu"

    def test_no_visible_gpu(self, emulated, frame):
        emulated.count = 0
        with pytest.raises(hd.DeviceError, match="no GPU is visible"):
            hd.feols(FORMULA, frame, device="cuda")

    def test_auto_tests_the_gpu_once_and_uses_it(self, emulated, frame):
        assert hd.feols(FORMULA, frame, device="auto").run.device == "cuda"
        emulated.launches.clear()
        hd.feols("y ~ x1", frame, device="auto")
        assert "hash_text" not in emulated.launches

    def test_a_gpu_that_fails_its_self_test_is_not_trusted(self, emulated, frame, monkeypatch):
        true_meat = kernels.meat
        monkeypatch.setattr(kernels, "meat", lambda *arguments: true_meat(*arguments) * (1 + 1e-7))
        fit = hd.feols(FORMULA, frame, device="auto")
        assert fit.run.device == "cpu"
        assert "failed its self-test: meat" in fit.notes[0]
        with pytest.raises(hd.DeviceError, match="failed its self-test"):
            hd.feols(FORMULA, frame, device="cuda")
        assert run(["doctor"]) == 4

    def test_doctor_on_a_gpu(self, gpu, capsys):
        assert run(["doctor", "--device", "cuda"]) == 0
        out = capsys.readouterr().out
        assert "every kernel agrees" in out
        assert "Fits will use: cuda" in out

    def test_doctor_races_the_gpu_and_the_cpu(self, emulated, capsys, monkeypatch):
        monkeypatch.setattr("hdfe_dask.cli.checkup.full_check", list)
        monkeypatch.setattr("hdfe_dask.cli.races._REGRESSORS", ["x1"])
        assert run(["doctor", "--benchmark", "--rows", "1000", "--json"]) == 0
        races = json.loads(capsys.readouterr().out)["races"]
        assert [(list(own["seconds"]), own["difference"] < 1e-6) for own in races] == [(["cpu", "cuda"], True)] * 4

    @pytest.mark.parametrize("is_configured", [False, True])
    def test_doctor_reports_each_worker(self, cluster, capsys, is_configured):
        with dask.config.set({"hdfe.client": cluster.scheduler.address if is_configured else None}):
            assert run(["doctor", *["--scheduler", cluster.scheduler.address] * (not is_configured), "--json"]) == 0
        machines = json.loads(capsys.readouterr().out)["machines"]
        assert [found["packages"]["hdfe-dask"] for found in machines.values()] == [hd.__version__] * 3


def test_workers_with_gpus_and_a_client_without(cluster, tmp_path, monkeypatch):
    frame = panel(rows=2500, workers=900)
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 0)
    first, second = cluster.scheduler_info()["workers"]
    try:
        cluster.run(cuda.install, workers=[first])
        if probe.probe().problem:
            with pytest.raises(hd.DeviceError, match=f"on 1 of 2 workers, among them {second}"):
                hd.feols(FORMULA, frame, client=cluster, device="cuda")
        cluster.run(cuda.install, workers=[second])
        with shard_rows(900):
            fit = on_both(FORMULA, data := write_parts(frame, tmp_path, 3), {"CRV1": "firm"}, client=cluster)
            with in_pieces(12), device_memory(100_000):
                assert_same(hd.feols(FORMULA, data, {"CRV1": "firm"}, client=cluster, device="cuda"), fit)
        assert fit.run.shuffled
        assert sum(cluster.run(lambda: cuda.DEVICE.launches["schur_scatter"]).values()) > 0
    finally:
        cluster.run(cuda.uninstall)


@pytest.mark.parametrize("vcov", [{"CRV1": "firm"}, {"CRV3": "cohort"}])
def test_instruments_slopes_and_several_models(gpu, vcov):
    frame = instrumented(rows=1500, workers=600)
    frame.loc[:30, "x2"], frame.loc[20:50, "kind"] = np.nan, None
    formula = (
        "y ~ sw(x2, kind) | worker[t] + firm[n] | d1 ~ z1 + z2"
        if "CRV1" in vcov
        else "y ~ sw(x2, kind) | worker + year"
    )
    with shard_rows(800):
        there, here = (hd.feols(formula, frame, vcov, device=device) for device in ("cuda", "cpu"))
        for label in there:
            assert_same(there[label], here[label])
        np.testing.assert_allclose(there[label].resid(), here[label].resid(), atol=1e-7)


def test_factors_as_codes(gpu, monkeypatch):
    monkeypatch.setattr("hdfe_dask.likelihood.coasting.LEAST_COLUMNS", 1)
    monkeypatch.setattr("hdfe_dask.inference.meat._MANY_SCORES", 0)
    monkeypatch.setattr("hdfe_dask.inference.coded_scores._SMALL_MATRIX", 0)
    frame, rng = outcomes("logit", rows=700, workers=20).sort_values("worker"), np.random.default_rng(0)
    frame = frame.assign(
        a=rng.integers(3, size=len(frame)), b=rng.integers(5, size=len(frame)), c=np.arange(len(frame)) % 12
    )
    formula = "y ~ x1 + C(a) + C(c) + C(b):x2"
    with shard_rows(400):
        on_both(f"{formula} | worker + year", frame, {"CRV1": "worker"}, weights="w")
        fits = [hd.feglm(formula, frame, "logit", {"CRV1": "worker"}, device=device) for device in ("cuda", "cpu")]
        effects = [fit.partial_effects(variables=["x2", "C(a)"]) for fit in fits]
    for pair in (fits, effects):
        pd.testing.assert_frame_equal(*(own.tidy().iloc[:, :2] for own in pair), rtol=1e-7)
