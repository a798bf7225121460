"""Fills the cache of kernels: ``python -m hdfe_dask.cpu.precompile``, as an image does when it is built."""

import importlib
import os
import sys
from pathlib import Path

from hdfe_dask.cpu.jit import USUAL, VARIANTS

_OTHERS = ("text", "conditional", "random", "simulation", "subsets", "neighbours", "cuts")


def precompile(only_usual: bool) -> None:
    os.environ["HDFE_COMPILE_AHEAD"] = "0"
    for module in USUAL if only_usual else _OTHERS + USUAL[::-1]:
        importlib.import_module(f"hdfe_dask.cpu.{module}")
        for variant in VARIANTS:
            if variant.module == module and not (only_usual and variant.is_single):
                variant.compiled()


def _beside_a_fit() -> None:
    """On idle cores only, and for one of a machine's workers only."""
    with Path(__file__).open() as own:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(own, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.nice(19)
        precompile(only_usual=True)


if __name__ == "__main__":
    _beside_a_fit() if "--usual" in sys.argv else precompile(only_usual=False)
