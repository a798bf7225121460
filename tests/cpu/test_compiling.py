"""Kernels are compiled when they are first called, and can all be compiled beforehand."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from dask.system import CPU_COUNT

from hdfe_dask import cpu
from hdfe_dask.cpu import jit, keys, precompile
from tests.support.processes import ENVIRONMENT

SCRIPT = """
import json, numpy as np, psutil
from hdfe_dask.cpu import jit, kernels
before = [own.pid for own in psutil.Process().children()]
found = kernels.run_codes(np.array([0, 2, 2, 3]), 3).tolist()
compiled = sum(own._compiled is not None for own in jit.VARIANTS)
print(json.dumps([found, compiled, before, [own.pid for own in psutil.Process().children()]]))
"""


def test_a_first_call_compiles_one_kernel_and_has_a_helper_that_ends_with_it(tmp_path):
    def run():
        environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path), "HDFE_COMPILE_AHEAD": "1"}
        return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))

    found, compiled, before, helpers = run()
    assert (found, compiled, before, len(helpers)) == ([0, 0, 2], 1, [], int(CPU_COUNT > 1))
    for helper in (own for own in psutil.process_iter() if own.pid in helpers):
        _, alive = psutil.wait_procs([helper], timeout=5)
        assert not alive or helper.status() == psutil.STATUS_ZOMBIE
    assert run() == [[0, 0, 2], 1, [], []]


def test_precompiling_leaves_no_kernel_out(monkeypatch):
    monkeypatch.setenv("HDFE_COMPILE_AHEAD", "0")
    precompile.precompile(only_usual=False)
    with_kernels = {path.stem for path in Path(cpu.__file__).parent.glob("*.py") if "\n@kernel" in path.read_text()}
    assert {own.module for own in jit.VARIANTS if own._compiled} == with_kernels
    assert all(own._compiled for own in jit.VARIANTS)


def test_an_array_of_another_type_is_refused():
    with pytest.raises(TypeError):
        keys.run_codes(np.zeros(2), np.zeros(2, "int32"))
