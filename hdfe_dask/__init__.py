"""Econometrics with high-dimensional fixed effects on data too large for memory.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hdfe_dask import former
from hdfe_dask.errors import ConvergenceError, DataError, DeviceError, FormulaError, HdfeError, NotOffered
from hdfe_dask.progress.events import ProgressEvent
from hdfe_dask.version import __version__

if TYPE_CHECKING:
    from hdfe_dask.estimators.conditional.clogit import clogit
    from hdfe_dask.estimators.designs.components import variance_components
    from hdfe_dask.estimators.designs.events import did2s, event_study
    from hdfe_dask.estimators.glm.feglm import feglm, fenegbin, fepois
    from hdfe_dask.estimators.linear.demean import demean
    from hdfe_dask.estimators.linear.feols import feols
    from hdfe_dask.estimators.loading import load
    from hdfe_dask.estimators.resampling.design import ClusterDesign
    from hdfe_dask.estimators.resampling.monte_carlo import monte_carlo
    from hdfe_dask.estimators.resampling.statistics import Statistic
    from hdfe_dask.estimators.resampling.subsample import subsample_jackknife
    from hdfe_dask.estimators.selection.best_subset import best_subset
    from hdfe_dask.exports.example import example_panel
    from hdfe_dask.exports.prepare import prepare
    from hdfe_dask.exports.write_bin import write_bin
    from hdfe_dask.fitting.dataset import dataset
    from hdfe_dask.gpu.cluster import cuda_cluster
    from hdfe_dask.inference.options import ssc
    from hdfe_dask.likelihood.custom import Family
    from hdfe_dask.remote.submission import job, jobs, submit
    from hdfe_dask.results.etable import etable
    from hdfe_dask.results.fits import summary
    from hdfe_dask.results.plots import coefplot, iplot
    from hdfe_dask.sources.dialect import Csv

__all__ = [
    "ClusterDesign",
    "ConvergenceError",
    "Csv",
    "DataError",
    "DeviceError",
    "Family",
    "FormulaError",
    "HdfeError",
    "ProgressEvent",
    "Statistic",
    "__version__",
    "best_subset",
    "clogit",
    "coefplot",
    "cuda_cluster",
    "dataset",
    "demean",
    "did2s",
    "etable",
    "event_study",
    "example_panel",
    "feglm",
    "fenegbin",
    "feols",
    "fepois",
    "iplot",
    "job",
    "jobs",
    "load",
    "monte_carlo",
    "prepare",
    "ssc",
    "submit",
    "subsample_jackknife",
    "summary",
    "variance_components",
    "write_bin",
]

# Loaded on first use, so that `hdfe --help` does not wait for the numerical libraries.
_HOMES = {
    "dataset": "fitting.dataset",
    "demean": "estimators.linear.demean",
    "load": "estimators.loading",
    "prepare": "exports.prepare",
    "write_bin": "exports.write_bin",
    "example_panel": "exports.example",
    "summary": "results.fits",
    "etable": "results.etable",
    "coefplot": "results.plots",
    "iplot": "results.plots",
    "cuda_cluster": "gpu.cluster",
    "feols": "estimators.linear.feols",
    "feglm": "estimators.glm.feglm",
    "fenegbin": "estimators.glm.feglm",
    "fepois": "estimators.glm.feglm",
    "Family": "likelihood.custom",
    "clogit": "estimators.conditional.clogit",
    "did2s": "estimators.designs.events",
    "event_study": "estimators.designs.events",
    "variance_components": "estimators.designs.components",
    "best_subset": "estimators.selection.best_subset",
    "monte_carlo": "estimators.resampling.monte_carlo",
    "subsample_jackknife": "estimators.resampling.subsample",
    "ClusterDesign": "estimators.resampling.design",
    "Statistic": "estimators.resampling.statistics",
    "submit": "remote.submission",
    "job": "remote.submission",
    "jobs": "remote.submission",
    "ssc": "inference.options",
    "Csv": "sources.dialect",
}

_INSTEAD = {
    "quantreg": ". Quantile regression is not offered.",
    "get_data": ". Use example_panel().",
    "lpdid": ". For staggered treatments, use event_study(…, estimator='did2s') or 'saturated'.",
    **dict.fromkeys(["bonferroni", "rwolf", "wyoung"], ". Within one fit, confint(joint=True) allows for many tests."),
}

former.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise NotOffered(f"module 'hdfe_dask' has no attribute {name!r}{_INSTEAD.get(name, '')}")
    value = globals()[name] = getattr(importlib.import_module(f"hdfe_dask.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
