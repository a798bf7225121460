"""Checks against the real RAPIDS packages that need no GPU. ``make test-rapids`` installs them."""

import ast
import importlib.util
import inspect
import os
import pkgutil
import re
import subprocess
from pathlib import Path
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pytest
import scipy.special
from distributed import Client

import hdfe_dask as hd
from hdfe_dask.gpu import CUDA, launch, probe, selftest
from hdfe_dask.reduce.boxes import Rooms, WorkerRunner
from tests.support import cuda
from tests.support.cuda import fake_cupy
from tests.support.data import panel, shard_rows, write_parts
from tests.support.oracle import assert_same

pytestmark = [
    pytest.mark.rapids,
    pytest.mark.skipif(importlib.util.find_spec("dask_cuda") is None, reason="needs the cuda12 extra"),
]


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("file", launch.FILES)
def test_kernels_compile_with_no_register_spills(file, architecture):
    from cuda.bindings import nvrtc

    _, program = nvrtc.nvrtcCreateProgram(launch.source(file).encode(), f"{file}.cu".encode(), 0, [], [])
    options = [
        option.encode() for option in (*launch.OPTIONS, f"--gpu-architecture={architecture}", "--ptxas-options=-v")
    ]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    reports = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log.decode())
    assert len(reports) >= log.count(b"Compiling entry function") > 0
    assert set(reports) == {("0", "0", "0")}, log.decode()
    assert b"warning" not in log


def test_no_kernel_adds_doubles_in_shared_memory_atomically():
    """That would compile to a loop of compare-and-swap."""
    from cuda.bindings import nvrtc

    for file in launch.FILES:
        _, program = nvrtc.nvrtcCreateProgram(launch.source(file).encode(), b"a.cu", 0, [], [])
        nvrtc.nvrtcCompileProgram(program, 2, [*map(str.encode, launch.OPTIONS), b"--gpu-architecture=compute_80"])
        code = b" " * nvrtc.nvrtcGetPTXSize(program)[1]
        nvrtc.nvrtcGetPTX(program, code)
        assert b".entry" in code
        assert set(re.findall(rb"(?:atom|red)\.(\S*)add\.f64", code)) <= {b"global."}


def signature_of(target):
    """From ``inspect``, or from the line that Cython writes at the top of a docstring."""
    try:
        return inspect.signature(target)
    except (TypeError, ValueError):
        listed = re.match(r"[\w.]+\((.*)\)", target.__doc__.strip())[1]
        names = re.sub(r"(?:^|(?<=, ))(?:[\w.]+ )+(?=\w+(?:=|,|$))", "", listed)
        return inspect.signature(eval(compile(ast.parse(f"lambda {names}: 0", mode="eval"), "", "eval")))


def bind(path, count, keywords):
    if path.endswith(".__init__"):
        path, count = path.removesuffix(".__init__"), count - 1
    target = pkgutil.resolve_name(path)
    if hasattr(target, "nin"):
        assert (count, keywords) == (target.nin, ())
        return
    if path.endswith("_matrix"):  # their first base passes everything on to the next
        target, count = target.__bases__[1].__init__, count + 1
    signature = signature_of(target)
    is_unbound = next(iter(signature.parameters), "") == "self" and path.endswith((".tocsr", "Index.to_arrow"))
    signature.bind(*[None] * (count + is_unbound), **dict.fromkeys(keywords))
    assert set(keywords) <= set(signature.parameters) or path.startswith("cupy.ndarray"), "swallowed by **kwargs"


def test_our_calls_bind_to_the_real_signatures(tmp_path):
    """The calls are recorded while the library runs on the stand-ins."""
    for name in ("cudf", "cupy", "cupyx.scipy.sparse", "cupyx.scipy.special", "rmm.allocators.cupy"):
        importlib.import_module(name)
    frame = panel(rows=1500, workers=700).astype({"firm": str, "kind": "category"})
    frame.loc[::40, ["x1", "firm"]] = None
    cuda.install()
    try:
        assert selftest.disagreements(CUDA, selftest.FULL[:4]) == []
        for data in (
            write_parts(frame, tmp_path, 2, row_group_size=600),
            cuda.fake_cudf.DataFrame(pa.Table.from_pandas(frame)),
        ):
            with shard_rows(400), dask.config.set({"hdfe.device_memory_limit": 150_000}):
                hd.feols(
                    "y ~ x1 * kind + log(w) | worker + firm", data, {"CRV1": "firm + year"}, device="cuda", weights="w"
                )
        with mock.patch("hdfe_dask.absorb.preconditioners.DENSE_LEVELS", 0):
            frame.set_index("year").to_parquet(tmp_path / "indexed")
            hd.feols("y ~ I(x1 // 0.5) | worker + firm[x2] + year", tmp_path / "indexed", device="cuda")
        counts = frame.assign(y=(frame.y > 0) * frame.n)
        hd.fepois("y ~ x1 * kind | worker + firm", counts, device="cuda").partial_effects()
        hd.feglm("I(y > 0) ~ x1 | firm", frame, hd.Family(scipy.special.ndtr), device="cuda").bias_corrected()
        probe._probe.cache_clear()
        probe.probe()
    finally:
        cuda.uninstall()
    assert len(cuda.DEVICE.calls) > 80
    faults = []
    for call in sorted(cuda.DEVICE.calls):
        try:
            bind(*call)
        except Exception as error:
            faults.append((call, repr(error)))
    assert not faults, "\n".join(map(str, faults))


def test_the_stand_ins_offer_nothing_that_the_real_packages_lack():
    for module, names in fake_cupy.contents().items():
        for name in names.keys() - {"state"}:
            assert pkgutil.resolve_name(f"{module}:{name}") is not None
    import pylibcudf

    assert {"INT32", "INT64"} <= set(pylibcudf.TypeId.__members__)
    assert hasattr(pylibcudf.gpumemoryview, "ptr")


def test_real_frames_are_recognised():
    import cudf
    import dask_cudf

    assert cudf.DataFrame.__module__.partition(".")[0] == "cudf"
    assert issubclass(dask_cudf.DataFrame, dd.DataFrame)
    assert dask_cudf.DataFrame.__module__.partition(".")[0] == "dask_cudf"


def test_dask_cuda_leaves_our_shards_to_our_own_store(tmp_path):
    from dask_cuda.device_host_file import DeviceHostFile

    store, runner = (
        DeviceHostFile(str(tmp_path), device_memory_limit=1000, memory_limit=1000),
        WorkerRunner(CUDA, Rooms(170_000, 90_000)),
    )
    cuda.install()
    try:
        for at in range(4):
            store[at] = runner(lambda at=at: {"values": CUDA.xp.asarray(np.full(10_000, float(at)))})
        assert (len(store.others), len(store.device), len(store.host), len(store.disk)) == (4, 0, 0, 0)
        assert cuda.DEVICE.used == 160_000
        assert [runner(lambda own: float(own["values"].sum()), store[at]).value for at in range(4)] == [
            0,
            10_000,
            20_000,
            30_000,
        ]
    finally:
        cuda.uninstall()


def test_the_script_starts_gpu_workers_as_the_helper_does(tmp_path, monkeypatch):
    import dask_cuda
    from dask_cuda.cli import worker

    (tmp_path / "dask").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "dask").chmod(0o755)
    script, path = Path(__file__).parents[2] / "deploy" / "start.sh", f"{tmp_path}:{os.environ['PATH']}"
    words = subprocess.check_output([script, "gpu-workers", "127.0.0.1"], env={"PATH": path}, text=True).split()
    given = worker.make_context("worker", words[2:]).params
    monkeypatch.setattr(dask_cuda, "LocalCUDACluster", dict)
    wanted = hd.cuda_cluster()
    assert (given["nthreads"], given["rmm_allocator_external_lib_list"]) == (wanted["threads_per_worker"], ["cupy"])
    assert all(float(given[name]) == wanted[name] for name in ("rmm_pool_size", "device_memory_limit"))
    with dask.config.set({"hdfe.device_memory_limit": "10GB"}):
        assert hd.cuda_cluster()["device_memory_limit"] == 5_500_000_000


def test_the_cluster_helper_passes_options_that_exist(monkeypatch):
    import dask_cuda
    from distributed import LocalCluster

    known = {*inspect.signature(dask_cuda.LocalCUDACluster).parameters, *inspect.signature(LocalCluster).parameters}
    monkeypatch.setattr(dask_cuda, "LocalCUDACluster", dict)
    options = hd.cuda_cluster(n_workers=1)
    assert set(options) <= known
    assert options["host"] == "127.0.0.1"


def test_a_fit_on_a_real_dask_cuda_cluster_with_cpu_kernels(monkeypatch):
    monkeypatch.setenv("DASK_CUDA_TEST_DISABLE_DEVICE_SPECIFIC", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    frame, formula = panel(rows=3000, workers=900), "y ~ x1 + x2 | worker + firm"
    no_gpu = {"device_memory_limit": None, "rmm_pool_size": None, "rmm_allocator_external_lib_list": None}
    with hd.cuda_cluster(**no_gpu) as cluster, Client(cluster, set_as_default=False) as client, shard_rows(800):
        fit = hd.feols(formula, frame, {"CRV1": "firm"}, client=client, device="cpu")
    assert (fit.run.scheduler, fit.run.shuffled) == ("distributed", True)
    assert_same(fit, hd.feols(formula, frame, {"CRV1": "firm"}))
