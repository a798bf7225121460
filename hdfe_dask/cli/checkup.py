"""The examination behind ``hdfe doctor``."""

import importlib.metadata
import platform
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

from hdfe_dask.cli.races import difference_of, race
from hdfe_dask.estimators.linear.feols import feols
from hdfe_dask.formula.comparison import disagreeing_functions
from hdfe_dask.gpu import CUDA
from hdfe_dask.gpu.probe import full_check, probe
from hdfe_dask.reduce import memory
from hdfe_dask.reduce.connection import connect
from hdfe_dask.reduce.devices import HERE, ask
from hdfe_dask.version import __version__

_PACKAGES = ["dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy", "formulaic", "dask-cuda"]
_PACKAGES += [name.format(cuda) for name in ("cupy-cuda{}x", "cudf-cu{}", "rmm-cu{}") for cuda in (12, 13)]


def examine(scheduler: Any, need_gpu: bool, rows: int | None) -> dict[str, Any]:
    """With ``rows``, it runs the races too."""
    with ExitStack() as stack:
        client = connect(scheduler, stack)
        working = ask(client, _describe)
        machines = working if client is None else {HERE: _describe(), **working}
        faults = [
            f"On {place}, {found['gpu_problem']}"
            for place, found in working.items()
            if found["gpu_faulty"] or (need_gpu and found["gpu_problem"])
        ]
        faults += [
            f"On {place}, hdfe-dask is {found['packages']['hdfe-dask']} and not {__version__}. Install the same."
            for place, found in working.items()
            if found["packages"]["hdfe-dask"] != __version__
        ]
        usable = not any(found["gpu_problem"] for found in working.values())
        difference = _compare_fits(client) if usable else None
        races = rows and race(client, rows, ["cpu", "cuda"] if usable and not faults else ["cpu"])
    if difference is not None and not difference < 1e-7:
        faults.append(
            f"A fit on the GPU differs from the CPU's by {difference:.1e}. Use device='cpu', and report this."
        )
    return {
        "machines": machines,
        "device": "cuda" if usable else "cpu",
        "fit_difference": difference,
        "faults": faults,
        "races": races,
    }


def lines(report: dict[str, Any]) -> Iterator[str]:
    for place, found in report["machines"].items():
        yield f"{place}: Python {found['python']}, {found['cores']} cores, {found['free_bytes'] / 1e9:.1f} GB free"
        yield f"  packages  {', '.join(f'{name} {version}' for name, version in found['packages'].items())}"
        yield f"  scratch   {found['scratch']}"
        ready = f"{found['gpu']}, {found['gpu_free_bytes'] / 1e9:.1f} GB free; every kernel agrees with the CPU's"
        yield f"  GPU       {'not usable: ' + found['gpu_problem'] if found['gpu_problem'] else ready}"
    if report["fit_difference"] is not None:
        yield f"A fit on the GPU and on the CPU differ by {report['fit_difference']:.1e} standard errors."
    for own in report["races"] or ():
        cpu, gpu = own["seconds"]["cpu"], own["seconds"].get("cuda")
        versus = (
            ""
            if gpu is None
            else f", GPU {gpu:.2f} s ({cpu / gpu:.1f} times as fast, {own['difference']:.0e} errors apart)"
        )
        yield f"{own['name']}, {own['rows']:,} rows: CPU {cpu:.2f} s{versus}"
    yield f"Fits will use: {report['device']}"


def _describe() -> dict[str, Any]:
    packages = {"hdfe-dask": __version__}
    for name in _PACKAGES:
        for found in importlib.metadata.distributions(name=name):
            packages[name] = found.version
    gpu = probe()
    wrong = [] if gpu.problem else [*full_check(), *disagreeing_functions(CUDA)]
    return {
        "python": platform.python_version(),
        "cores": CPU_COUNT,
        "free_bytes": memory.free(),
        "scratch": dask.config.get("temporary-directory", None) or tempfile.gettempdir(),
        "packages": packages,
        "gpu": gpu.name,
        "gpu_free_bytes": gpu.room,
        "gpu_faulty": gpu.faulty or bool(wrong),
        "gpu_problem": f"these kernels disagree with the CPU's: {'; '.join(wrong)}." if wrong else gpu.problem,
    }


def _compare_fits(client: Any) -> float:
    """Text and integer keys, missing values, a shuffle and two-way clusters; in this process also a Parquet file."""
    rng, rows = np.random.default_rng(0), 6000
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["y", "x1", "x2"])
    frame = frame.assign(worker=rng.integers(1200, size=rows), firm=rng.integers(60, size=rows).astype(str))
    frame.loc[::50, "x1"], frame.loc[::70, "firm"] = np.nan, None
    with tempfile.TemporaryDirectory() as folder, dask.config.set({"hdfe.shard_rows": 2500}):
        frame.to_parquet(Path(folder) / "rows.parquet", row_group_size=4000)
        data = folder if client is None else frame
        gpu, cpu = (
            feols(
                "y ~ x1 * x2 | worker + firm",
                data,
                {"CRV1": "worker + firm"},
                client=client,
                device=device,
                progress=False,
            )
            for device in ("cuda", "cpu")
        )
    return difference_of(gpu, cpu)
