"""Econometrics with high-dimensional fixed effects on data too large for memory.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hdfe_dask.errors import ConvergenceError, DataError, DeviceError, FormulaError, HdfeError
from hdfe_dask.progress.events import ProgressEvent
from hdfe_dask.version import __version__

if TYPE_CHECKING:
    from hdfe_dask.estimators.feols import feols
    from hdfe_dask.gpu.cluster import cuda_cluster
    from hdfe_dask.inference.options import ssc
    from hdfe_dask.sources.dialect import Csv

__all__ = [
    "ConvergenceError",
    "Csv",
    "DataError",
    "DeviceError",
    "FormulaError",
    "HdfeError",
    "ProgressEvent",
    "__version__",
    "cuda_cluster",
    "feols",
    "ssc",
]

# Loaded on first use, so that `hdfe --help` does not wait for the numerical libraries.
_HOMES = {
    "cuda_cluster": "gpu.cluster",
    "feols": "estimators.feols",
    "ssc": "inference.options",
    "Csv": "sources.dialect",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hdfe_dask' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"hdfe_dask.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
