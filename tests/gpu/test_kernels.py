"""The CUDA kernels against the CPU's."""

import datetime
import decimal
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from hdfe_dask.cpu import CPU
from hdfe_dask.gpu import CUDA, kernels, launch, selftest, tables
from tests.support.cuda import emulator, mutate

SEEDED = [
    selftest.Case(np.random.default_rng(seed).choice([0, 1, 31, 32, 33], 9).tolist(), width, seed % 2 == 0, seed=seed)
    for seed, width in enumerate([1, 3, 6, 12, 15, 33, 64])
]


def test_every_kernel_equals_the_cpus(gpu):
    assert selftest.disagreements(CUDA, [*selftest.FULL, *SEEDED]) == []


def test_every_kernel_equals_the_cpus_with_threads_in_reverse(emulated):
    emulated.descending = True
    emulated.launches.clear()
    assert selftest.disagreements(CUDA, [*selftest.FULL, *SEEDED]) == []
    every = {name for file in launch.FILES for name in emulator.program(launch.source(file)).kernels}
    assert set(emulated.launches) == every


def test_removing_any_barrier_is_noticed(emulated):
    """Line 0 is the control, in which nothing is removed."""
    command, root = [sys.executable, "-m", mutate.__name__], Path(__file__).parents[2]
    noticed = json.loads(subprocess.check_output(command, cwd=root, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}))
    assert noticed == mutate.BARRIERS
    assert len(noticed) >= 10


@pytest.mark.parametrize(
    ("shape", "method"),
    [
        ((10**6, 11, 10**5, 40), "thread"),
        ((10**6, 11, 10**5, 900), "warp"),
        ((10**6, 11, 31_250, 32), "warp"),
        ((10**6, 11, 50, 20_000), "scores"),
        ((10**6, 40, 10**5, 10), "scores"),
    ],
)
def test_the_meat_is_chosen_by_shape(shape, method):
    assert kernels.meat_method(*shape) == method


@pytest.mark.parametrize(
    "array",
    [
        pa.array([2**63 + 1, None, 2**63 + 2, 2**63 + 1], pa.uint64()),
        pa.array([-3, 7, None, 7], pa.int8()),
        pa.array([True, None, False, True]),
        pa.array([-0.0, None, 0.0, 2.5], pa.float32()),
        pa.array(["x", "007", None, "7", "", "7"], pa.large_string())[1:],
        pa.array([b"\xff", None, b"", b"\xff"], pa.large_binary()),
        pa.array([datetime.date(1960, 1, 2), None, datetime.date(2020, 1, 1)]),
        pa.array([1500, None, 1500, -1], pa.timestamp("ms", "UTC")),
        pa.array([decimal.Decimal("1.10"), None, decimal.Decimal("0.25")]),
    ],
    ids=lambda array: str(array.type),
)
def test_keys_of_every_type_hash_and_code_as_on_the_cpu(gpu, array):
    results = []
    for backend in (CUDA, CPU):
        table = backend.tables.from_arrow(pa.table({"k": array}))
        numbers = [] if "large" in str(array.type) else backend.to_host(backend.tables.numbers(table, "k"))
        keys = backend.tables.keys(backend.tables.concat([table, table]), ["k"], {})
        filled = backend.to_host(backend.tables.hash(backend.tables.filled(keys)))
        keys = backend.tables.take(keys, backend.xp.flatnonzero(backend.tables.present(keys, "k")))
        codes, levels = backend.tables.factorize(keys)
        bounds = backend.tables.extremes(keys)
        tabled = [found and backend.tables.to_arrow(found).to_pylist() for found in (levels, bounds)]
        results.append([numbers, filled, backend.to_host(backend.tables.hash(keys)), backend.to_host(codes), tabled])
    np.testing.assert_equal(*results)


def test_equal_hashes_merge_no_keys(emulated, monkeypatch):
    true_hash = tables.hash
    monkeypatch.setattr(
        tables, "hash", lambda table, seed: true_hash(table, seed) & np.uint64(2**64 - 1 if seed else 1)
    )
    codes, _ = tables.factorize(tables.from_arrow(pa.table({"k": pa.array(list("abcab"), pa.large_string())})))
    assert CUDA.to_host(codes).tolist() == [0, 1, 2, 0, 1]
