"""The fits that ``hdfe doctor --benchmark`` times."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdfe_dask import scratch
from hdfe_dask.estimators.glm.feglm import feglm
from hdfe_dask.estimators.linear.feols import feols
from hdfe_dask.results.fit import Fit

_YEARS, _PART_ROWS, _WARM_ROWS = 10, 500_000, 20_000
_REGRESSORS = [f"x{number}" for number in range(1, 11)]
_TWO, _THREE = ("worker + year", "worker"), ("worker + firm + year", "firm")
_RACES: dict[str, tuple[Any, str, str, str]] = {
    "two effects": (feols, "y", *_TWO),
    "three effects": (feols, "y", *_THREE),
    "logit": (partial(feglm, family="logit"), "binary", *_TWO),
    "Poisson": (partial(feglm, family="poisson"), "count", *_THREE),
}


def race(client: Any, rows: int, devices: Sequence[str]) -> list[dict[str, Any]]:
    """Each fit is timed once on each device, after a small one that compiles its kernels."""
    found = []
    with _stored(client, min(rows, _WARM_ROWS)) as small, _stored(client, rows) as data:
        for name, (estimator, outcome, effects, cluster) in _RACES.items():
            formula, seconds, fits = f"{outcome} ~ {' + '.join(_REGRESSORS)} | {effects}", {}, list[Any]()
            for device in devices:
                fit = partial(estimator, formula, vcov={"CRV1": cluster}, client=client, device=device)
                fit(small, progress=False)
                start = time.perf_counter()
                fits.append(fit(data))
                seconds[device] = time.perf_counter() - start
            found.append(
                {"name": name, "rows": rows, "seconds": seconds, "difference": difference_of(fits[-1], fits[0])}
            )
    return found


def difference_of(one: Fit, other: Fit) -> float:
    """The largest in any estimate or standard error, in standard errors."""
    return float(np.max(np.abs([(one.coef() - other.coef()) / other.se(), one.se() / other.se() - 1])))


@contextmanager
def _stored(client: Any, rows: int) -> Iterator[Any]:
    """As Parquet files; or in a cluster's memory, since its workers may share no disk."""
    spans = [range(start, min(start + _PART_ROWS, rows)) for start in range(0, rows, _PART_ROWS)]
    make = partial(_part, max(rows // 200, 10))
    if client is not None:
        import dask.dataframe as dd  # slow to import

        lazy = client.persist(dd.from_map(make, spans, meta=make(range(0)), enforce_metadata=False))
        lazy.map_partitions(len).compute(scheduler=client.get)
        yield lazy
        return
    with scratch.disk_errors(), tempfile.TemporaryDirectory(dir=scratch.folder()) as folder:
        for span in spans:
            make(span).to_parquet(f"{folder}/{span.start:012}.parquet", compression=None, use_dictionary=False)
        yield folder


def _part(firms: int, span: range) -> pd.DataFrame:
    """Each year a fifth of the workers are away from their usual firm."""
    rng, (worker, year) = np.random.default_rng(span.start), np.divmod(np.arange(span.start, span.stop), _YEARS)
    firm = np.where(rng.random(len(span)) < 0.2, rng.integers(firms, size=len(span)), worker % firms)
    effect = (np.sin(worker) + np.cos(firm)) / 2
    columns = {name: rng.normal(size=len(span)) + effect / 5 for name in _REGRESSORS}
    index = effect + sum(columns.values()) / 10
    outcomes = {
        "y": index + rng.normal(size=len(span)),
        "binary": 1.0 * (index > rng.logistic(size=len(span))),
        "count": rng.poisson(np.exp(index)),
    }
    return pd.DataFrame({"worker": worker, "firm": firm, "year": year, **columns, **outcomes})
