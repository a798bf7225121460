"""A simulated register of workers and firms, of any size, for the manual's examples."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import overload

import numpy as np
import pandas as pd
from scipy import special

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.keywords import checked
from hdfe_dask.reduce import memory
from hdfe_dask.resampling.seeds import whole_number
from hdfe_dask.writing import local_target, whole_file, whole_folder

_YEARS, _STATES, _FILE_ROWS, _ROW_BYTES = np.arange(2011, 2021), 40, 1_000_000, 250
_COHORTS = np.array([0, 2014, 0, 2016, 2018])
_REGIONS, _SECTORS = np.array(["east", "north", "south", "west"]), np.array(["farming", "industry", "services"])
_PART = "example-{:05}.parquet"


@overload
def example_panel(rows: float = ..., *, seed: int = ...) -> pd.DataFrame: ...
@overload
def example_panel(rows: float = ..., *, seed: int = ..., path: str | os.PathLike[str]) -> Path: ...
@checked()
def example_panel(
    rows: float = 20_000, *, seed: int = 0, path: str | os.PathLike[str] | None = None
) -> pd.DataFrame | Path:
    """Simulated workers in firms from 2011 to 2020, in states that adopt a policy at different times.

    The log ``wage`` has effects of ``worker``, ``firm`` and ``year``, and rises by 0.02 with each year of ``tenure``
    and by 0.1 in a ``union``. A ``state`` adopts the policy in the year ``cohort``, or never if that is 0, and its
    rows are ``treated`` from then on. The policy adds 0.03 to the wage for each year so far, or 0.06 in the first
    cohort. There are also ``age``, weekly ``hours``, a count of ``claims``, the ``region`` and the ``sector``.

    Args:
        rows: how many; a worker has ten.
        seed: the same seed and size give the same rows.
        path: a folder to write them to as Parquet, a million at a time; or a file that ends in ``.csv``. It replaces
            nothing but an earlier example.

    Returns:
        A pandas DataFrame, or with a ``path`` that path.
    """
    rows = whole_number("rows", int(rows) if isinstance(rows, float) and rows.is_integer() else rows, 1, 10**11)
    parts = _parts(rows, whole_number("seed", seed, 0))
    if path is None:
        if rows * _ROW_BYTES > memory.free():
            raise FormulaError(f"{rows:,} rows do not fit in memory. Pass path='panel/' to write them to files.")
        return pd.concat(parts, ignore_index=True)
    if (target := local_target(path)).suffix == ".csv":
        header = ",".join(next(_parts(1, 0)).columns).encode()
        with whole_file(target, lambda start, _: start.split()[:1] == [header]) as draft:
            for at, part in enumerate(parts):
                part.to_csv(draft, mode="a", header=not at, index=False)
        return Path(path)
    if target.exists() and not (
        target.is_dir() and all(own.match("example-?????.parquet") for own in target.iterdir())
    ):
        raise DataError(f"{path} exists, and is not an earlier example. Choose a new name, or remove it first.")
    with whole_folder(target) as draft:
        for at, part in enumerate(parts):
            part.to_parquet(draft / _PART.format(at), index=False)
    return Path(path)


def _parts(rows: int, seed: int) -> Iterator[pd.DataFrame]:
    for first in range(0, rows, _FILE_ROWS):
        size = min(_FILE_ROWS, rows - first)
        workers = np.arange(first // len(_YEARS), -(-(first + size) // len(_YEARS)))
        yield _careers(np.random.default_rng([seed, first]), workers, max(rows // 100, 10))[:size]


def _careers(rng: np.random.Generator, workers: Host, firms: int) -> pd.DataFrame:
    """Firms with higher numbers pay more, and abler workers tend to work there. One in seven moves each year."""
    shape, column, time = (len(workers), len(_YEARS)), (len(workers), 1), np.arange(len(_YEARS))
    ability, state = rng.normal(size=column), rng.integers(_STATES, size=column)
    hired = np.maximum.accumulate(time * (rng.random(shape) < 1 / 7), axis=1)
    rank = np.take_along_axis(special.ndtr(0.3 * ability + 0.95 * rng.normal(size=shape)), hired, axis=1)
    firm, cohort = np.minimum(firms * rank, firms - 1).astype(np.int64), _COHORTS[state % len(_COHORTS)]
    tenure = time - hired + (hired == 0) * rng.integers(8, size=column)
    union = 1 * (rng.normal(size=column) + 0.1 * tenure - 1 > rng.logistic(size=shape))
    exposure, hours = (cohort > 0) * np.maximum(_YEARS - cohort + 1, 0), rng.integers(20, 51, shape)
    premium = 0.15 * special.ndtri((firm + 0.5) / firms)
    wage = 3 + 0.35 * ability + premium + 0.015 * time + 0.02 * tenure + 0.1 * union + rng.normal(0, 0.2, shape)
    columns = {
        "worker": workers[:, None],
        "firm": firm,
        "year": _YEARS,
        "wage": (wage + 0.03 * exposure * (1 + (cohort == 2014))).round(4),
        "tenure": tenure,
        "union": union,
        "age": rng.integers(25, 55, column) + time,
        "hours": hours,
        "claims": rng.poisson(hours / 35 * np.exp(-0.05 * tenure - 0.3 * ability) * rng.gamma(2, 0.5, shape)),
        "sector": _SECTORS[firm % len(_SECTORS)],
        "state": state,
        "region": _REGIONS[state % len(_REGIONS)],
        "cohort": cohort,
        "treated": 1 * (exposure > 0),
    }
    return pd.DataFrame({name: np.broadcast_to(own, shape).ravel() for name, own in columns.items()})
