"""Shapes of problem other than the worker-firm panel, each against the fastest peer that fits it."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.customers import LEVELS, TERMS, customers
from benchmarks.panels import panel
from benchmarks.track import Track, cell, table

Columns = dict[str, np.ndarray]


def rollout(rows: int, rng: np.random.Generator) -> Columns:
    """Units over 25 periods. Seven in ten are treated, from some period between 5 and 20."""
    shape = (rows // 25, 25)
    unit, period = np.indices(shape)
    since = np.where(rng.random((shape[0], 1)) < 0.7, period - rng.integers(5, 21, (shape[0], 1)), -1)
    x1, noise = rng.normal(size=(2, *shape))
    y = x1 + (since + 1).clip(0) / 10 + rng.normal(size=(shape[0], 1)) + np.sin(period) + noise
    return {"unit": unit, "period": period, "state": unit % 50, "since": since, "x1": x1, "y": y}


def flows(rows: int, rng: np.random.Generator) -> Columns:
    """Trade between all pairs of countries over 40 years, with log-normal sizes, and agreements that some sign."""
    count = int(np.sqrt(rows / 40))
    exporter, importer, year = np.indices((count, count, 40))
    weight = 2 * rng.normal(size=(count, 1)) + np.cumsum(rng.normal(size=(count, 40)) / 10, axis=1)
    signed = year >= rng.integers(5, 200, (count, count, 1))
    mean = np.exp(weight[:, None] + weight[None] + 1.5 * rng.normal(size=(count, count, 1)) + 0.3 * signed)
    y = rng.poisson(mean * rng.gamma(2, 0.5, mean.shape)).astype(float)
    keys = {"exporter": exporter, "importer": importer, "year": year, "pair": count * exporter + importer}
    return {**keys, "x1": signed.astype(float), "y": y}


def classes(rows: int, rng: np.random.Generator) -> Columns:
    """Eight years of students in a ring of schools with 25 teachers. In a year 3% move, and 2% have a visitor."""
    shape, count = (rows // 8, 8), max(rows // 1600, 4)

    def hops(share: float, reach: int) -> np.ndarray:
        return np.where(rng.random(shape) < share, rng.integers(-reach, reach + 1, shape), 0)

    school = (rng.integers(count, size=(shape[0], 1)) + np.cumsum(hops(0.03, 3), axis=1)) % count
    teacher = 25 * ((school + hops(0.02, 2)) % count) + rng.integers(25, size=shape)
    effect = rng.normal(size=(shape[0], 1)) + rng.normal(size=25 * count)[teacher] + rng.normal(size=count)[school]
    x1, x2, x3 = rng.normal(size=(3, *shape)) + effect / 5
    keys = {"student": np.indices(shape)[0], "teacher": teacher, "school": school}
    return {**keys, "x1": x1, "x2": x2, "x3": x3, "y": x1 + effect + rng.normal(size=shape)}


def stored(draw: Callable[[int, np.random.Generator], Columns], root: Path, rows: int) -> Path:
    if not (path := root / f"{draw.__name__}-{rows}.parquet").exists():
        columns = {name: column.ravel() for name, column in draw(rows, np.random.default_rng(0)).items()}
        pq.write_table(pa.table(columns), draft := path.with_suffix(".part"), row_group_size=250_000)
        draft.rename(path)
    return path


def numbers(count: int) -> str:
    return " + ".join(f"x{j}" for j in range(1, count + 1))


@dataclass(frozen=True)
class Shape:
    data: Callable[[Path, int], Path]
    function: str
    formula: str
    cluster: str
    peer: str = "fereg"
    grows: bool = True


SHAPES = {
    "gravity": Shape(partial(stored, flows), "fepois", "y ~ x1 | exporter^year + importer^year + pair", "pair"),
    "three": Shape(partial(stored, classes), "feols", f"y ~ {numbers(3)} | student + teacher + school", "school"),
    "trends": Shape(
        lambda root, rows: panel(root, "akm", rows, 2), "feols", "y ~ x1 + x2 | worker + firm[year]", "firm"
    ),
    "event": Shape(partial(stored, rollout), "feols", "y ~ x1 + i(since, ref=-1) | unit + period", "state"),
    "wide": Shape(customers, "feglm", f"y ~ {TERMS}", "customer", "glum"),
    "widefe": Shape(customers, "feglm", f"y ~ {TERMS} | customer", "customer"),
    "dense": Shape(
        lambda root, rows: panel(root, "random", rows, 200),
        "feols",
        f"y ~ {numbers(200)} | worker + year",
        "worker",
        grows=False,
    ),
    "text": Shape(
        lambda root, rows: panel(root, "akm", rows, text=True),
        "feols",
        f"y ~ {numbers(10)} | worker + firm + year",
        "firm",
        grows=False,
    ),
}


@dataclass(frozen=True)
class Fit:
    library: str
    shape: str
    data: str
    device: str

    def run(self, data: str) -> tuple[float, float]:
        shape, options = SHAPES[self.shape], {"device": self.device} if self.library == "hdfe-dask" else {}
        given = data if options else pq.read_table(data).to_pandas()
        if self.library == "glum":
            return _glum(given)
        options |= {"family": "logit"} if shape.function == "feglm" else {}
        function = getattr(importlib.import_module(self.library.replace("-", "_")), shape.function)
        fit = function(shape.formula, given, vcov={"CRV1": shape.cluster}, **options)
        return float(fit.coef()["x1"]), float(fit.se()["x1"])


def _glum(frame) -> tuple[float, float]:
    """A tighter tolerance changes no figure that is compared, and stalls its line search."""
    import glum

    kinds = dict.fromkeys(numbers(10).split(" + "), float) | {f"c{j}": "category" for j in range(len(LEVELS))}
    model = glum.GeneralizedLinearRegressor(
        alpha=0, family="binomial", solver="irls-ls", gradient_tol=1e-6, drop_first=True
    )
    model.fit(
        frame[list(kinds)].astype(kinds),
        frame.y.astype(float),
        store_covariance_matrix=True,
        clusters=frame.customer.to_numpy(),
    )
    return float(model.coef_[0]), float(np.sqrt(model.covariance_matrix_[1, 1]))


def shapes(track: Track) -> str:
    track.data.mkdir(parents=True, exist_ok=True)
    rows, size = [], track.rows // 5
    for name, shape in SHAPES.items():
        entries = [("hdfe-dask", size), (shape.peer, size), *[("hdfe-dask", 10 * size)] * shape.grows]
        jobs = [Fit(library, name, str(shape.data(track.data, count)), track.device) for library, count in entries]
        turns = 2 if shape.function != "feglm" and shape.grows else 1
        ours, peer, *large = track.race(jobs[:turns], once=jobs[turns:], warm_up=shape.data(track.data, 20_000))
        growth = [f"{own.seconds:.1f} s ({own.seconds / ours.seconds:.1f}×)" if own else cell(own) for own in large]
        rows.append([name, cell(ours), f"{shape.peer}: {cell(peer, ours)}", "".join(growth)])
    return table([f"{size:,} rows", "hdfe-dask", "peer", f"hdfe-dask on {10 * size:,} rows"], rows)
