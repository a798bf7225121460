"""Event studies beside pyfixest's, and variance components beside a plain fit and hdfe-stream's."""

import importlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hdfe_dask as hd
from benchmarks.clusters import THREE
from benchmarks.inference import Call
from benchmarks.panels import panel
from benchmarks.track import Track, cell, table

_PERIODS, _FILE_UNITS, _DRAWS = 20, 50_000, 200
_LIMIT = {"memory_limit": "3GB"}
_COLUMNS = "y", "unit", "year", "cohort"


@dataclass(frozen=True)
class Events:
    """From the files to the effect in the period of treatment, with errors clustered by unit."""

    library: str
    data: str
    estimator: str
    where: dict[str, Any] = field(default_factory=dict)

    def run(self, data: str) -> tuple[float, float]:
        if self.library == "hdfe-dask":
            fit = hd.event_study(data, *_COLUMNS, estimator=self.estimator, att=False, **self.where)
            return fit.coef()["year::0"], fit.se()["year::0"]
        pyfixest, frame = importlib.import_module("pyfixest"), pd.read_parquet(data)
        if self.estimator == "saturated":
            first = pyfixest.event_study(frame, *_COLUMNS, estimator="saturated", att=False).aggregate().loc[0]
        else:
            frame["since"] = (frame.year - frame.cohort).where(frame.cohort > 0, -1)
            frame["treated"] = frame.since >= 0
            found = pyfixest.did2s(frame, "y", "~ 0 | unit + year", "~ i(since, ref=-1)", "treated", "unit").tidy()
            first = found.loc["since::0"]
        return float(first["Estimate"]), float(first["Std. Error"])


@dataclass(frozen=True)
class Components:
    """The firms' corrected variance, with an error of one, so that answers agree if they do to 0.001."""

    library: str
    data: str
    formula: str
    where: dict[str, Any] = field(default_factory=dict)

    def run(self, data: str) -> tuple[float, float]:
        if self.library == "hdfe-dask":
            found = hd.variance_components(self.formula, data, method="random", draws=_DRAWS, seed=0, **self.where)
            return found.corrected["var(firm)"], 1.0
        theirs = importlib.import_module("hdfe_stream").leave_out_kss
        found = theirs(self.formula, f"{data}/*.parquet", n_draws=_DRAWS, centering="weighted", verbose=False)
        return found.leave_out["var(psi)"], 1.0


def adoptions(root: Path, rows: int) -> Path:
    """Twenty years. Eight cohorts and the never treated make 152 effects by cohort and period, in 31 periods."""
    folder, rng, units = root / f"adoptions-{rows}", np.random.default_rng(0), rows // _PERIODS
    if not folder.exists():
        (draft := folder.with_suffix(".part")).mkdir(parents=True, exist_ok=True)
        for first in range(0, units, _FILE_UNITS):
            size = min(_FILE_UNITS, units - first)
            unit, year = np.divmod(np.arange(size * _PERIODS), _PERIODS)
            start = rng.choice([0, 0, *range(3, 19, 2)], size)[unit]
            effect = (start > 0) * np.maximum(year - start + 1, 0) / (start + 1)
            y = effect + rng.normal(size=size)[unit] + np.sin(year) + rng.normal(size=len(unit))
            columns = {"y": y, "unit": first + unit, "year": 2000 + year, "cohort": (2000 + start) * (start > 0)}
            pd.DataFrame(columns).to_parquet(draft / f"{first:012}.parquet")
        draft.rename(folder)
    return folder


def events(track: Track) -> str:
    """pyfixest gets fewer rows until it can hold them."""
    rows, where, small = [], {"device": track.device}, adoptions(track.data, 4000)
    for estimator, name in {"saturated": "sunab", "did2s": "did2s"}.items():
        for size in (track.rows // share for share in (2, 5, 10, 20, 50, 100)):
            data = str(adoptions(track.data, size))
            own, peer = track.race(
                [Events("hdfe-dask", data, estimator, where)], [Events("pyfixest", data, estimator)], small
            )
            rows += [[f"{name}, {size:,} rows", cell(own), cell(peer, own)]] * bool(peer or size == track.rows // 2)
            if peer:
                break
        data = str(adoptions(track.data, 10 * track.rows))
        (own,) = track.race([], [Events("hdfe-dask", data, estimator, where | _LIMIT)], small)
        rows.append([f"{name}, {10 * track.rows:,} rows, in 3 GB", cell(own), "not run"])
    return table(["race", "hdfe-dask", "pyfixest"], rows)


def components(track: Track) -> str:
    rows, where, small = [], {"device": track.device}, panel(track.data, "akm", 200_000)
    data = str(panel(track.data, "akm", track.rows))
    for name, formula in {"ten controls and years": THREE, "one control": "y ~ x1 | worker + firm"}.items():
        jobs = (
            Call(data, "feols", formula, {"vcov": {"CRV1": "firm"}, **where}),
            Components("hdfe-dask", data, formula, where),
        )
        fit, own, peer = track.race(jobs, [Components("hdfe-stream", data, formula)], small, patience=2)
        fits = f" ({own.seconds / fit.seconds:.1f} fits)" if own and fit else ""
        rows.append([f"{track.rows:,} rows, {name}", cell(fit), cell(own) + fits, cell(peer, own)])
    data = str(panel(track.data, "akm", 10 * track.rows))
    (own,) = track.race([], [Components("hdfe-dask", data, THREE, where | _LIMIT)], small, patience=3)
    rows.append([f"{10 * track.rows:,} rows, ten controls and years, in 3 GB", "not run", cell(own), "not run"])
    return table(["akm", "a plain fit", "the components", "hdfe-stream's"], rows)
