"""Serial and spatial errors, leverages and the negative binomial: beside the fit that they follow, or beside fixest."""

import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import hdfe_dask as hd
from benchmarks.clusters import THREE
from benchmarks.panels import panel
from benchmarks.tools import TERMS
from benchmarks.track import Track, cell, table

_FILE_ROWS, _FIVE = 250_000, "x1 + x2 + x3 + x4 + x5"
_LATER = {"DK": {"time_id": "year"}, "NW": {"time_id": "year", "panel_id": "worker"}, "HC3": None}
_R = """
library(fixest); setFixest_notes(FALSE); setFixest_nthreads({threads})
names <- strsplit("{names}", ",")[[1]]
d <- setNames(as.data.frame(matrix(readBin("{path}", "double", {size}), ncol = length(names))), names)
seconds <- system.time({{fit <- {call}; error <- se(fit)[["x1"]]}})[["elapsed"]]
cat(format(c(seconds, coef(fit)[["x1"]], error), digits = 15))
"""


@dataclass(frozen=True)
class Later:
    """A fit on a dataset; or with a ``vcov``, only the `with_vcov` that follows it."""

    data: str
    formula: str
    vcov: str | None
    where: dict[str, Any]
    library: str = "hdfe-dask"

    def run(self, data: str) -> tuple[float, ...]:
        with hd.dataset(data, **self.where) as held:
            start, fit = time.perf_counter(), hd.feols(self.formula, held)
            if self.vcov is not None:
                start, fit = time.perf_counter(), fit.with_vcov(self.vcov, _LATER[self.vcov])
            return time.perf_counter() - start, fit.coef()["x1"], fit.se()["x1"]


@dataclass(frozen=True)
class Call:
    """From the files."""

    data: str
    function: str
    formula: str
    options: dict[str, Any] = field(default_factory=dict)
    library: str = "hdfe-dask"

    def run(self, data: str) -> tuple[float, float]:
        fit = getattr(hd, self.function)(self.formula, data, **self.options)
        return fit.coef()["x1"], fit.se()["x1"]


@dataclass(frozen=True)
class Fixest:
    """On all cores. R's clock starts once it has the data frame ``d`` in memory."""

    data: str
    call: str
    library: str = "fixest"

    def run(self, data: str) -> tuple[float, ...]:
        rows = pq.read_table(data)
        with tempfile.TemporaryDirectory() as folder:
            np.array(rows.columns, float).tofile(path := Path(folder) / "columns")
            names, size = ",".join(rows.column_names), len(rows) * rows.num_columns
            script = _R.format(threads=os.cpu_count(), names=names, path=path.as_posix(), size=size, call=self.call)
            del rows
            return tuple(map(float, rscript(script).split()))


def rscript(script: str) -> str:
    command = [os.environ.get("RSCRIPT", "Rscript"), "-e", script.strip()]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def places(root: Path, rows: int, is_global: bool = False) -> Path:
    """Distinct points, evenly over a box like the United States or over the globe. Counts have θ = 2."""
    folder, rng = root / f"places-{rows}{'-global' * is_global}", np.random.default_rng(0)
    if not folder.exists():
        (draft := folder.with_suffix(".part")).mkdir(parents=True, exist_ok=True)
        for first in range(0, rows, _FILE_ROWS):
            size = min(_FILE_ROWS, rows - first)
            north, east = rng.uniform(-1, 1, (2, size))
            lat, lon = (np.degrees(np.arcsin(north)), 180 * east) if is_global else (37 + 12 * north, 29 * east - 96)
            group, period = rng.integers(max(rows // 100, 2), size=size), rng.integers(50, size=size)
            wave, effect = np.sin(3 * lat) * np.cos(3 * lon), np.sin(group) / 2 + np.cos(period) / 4
            x = {f"x{j}": rng.normal(size=size) + effect + wave * (j == 1) for j in range(1, 6)}
            index = effect + sum(own / (4 * j) for j, own in enumerate(x.values(), 1))
            outcomes = {
                "y": index + wave + rng.normal(size=size),
                "count": rng.poisson(np.exp(index) * rng.gamma(2, 1, size)),
            }
            frame = pd.DataFrame({"lat": lat, "lon": lon, "group": group, "period": period, **x, **outcomes})
            frame.to_parquet(draft / f"{first:012}.parquet")
        draft.rename(folder)
    return folder


def serial(track: Track) -> str:
    """The large panel is timed once, without leverages."""
    rows, where = [], {"device": track.device}
    for name, design, formula, scale, limit in [
        ("ols2", "random", f"y ~ {TERMS} | worker + year", 1, {}),
        ("ols3", "random", THREE, 1, {}),
        ("ols3", "akm", THREE, 1, {}),
        ("ols3", "akm", THREE, 10, {"memory_limit": "3GB"}),
    ]:
        data = panel(track.data, design, scale * track.rows)
        kinds = [None, *_LATER][: 3 + (design == "random")]
        jobs = [Later(str(data), formula, kind, where | limit) for kind in kinds]
        fit, *later = track.race(jobs[: 3 * (scale == 1)], once=jobs[3 * (scale == 1) :])
        cells = [cell(own) + (f" ({own.seconds / fit.seconds:.2f})" if own and fit else "") for own in later]
        title = f"{name} {design}, {scale * track.rows:,} rows" + ", in 3 GB" * bool(limit)
        rows.append([title, cell(fit), *cells, *[""] * (len(_LATER) - len(later))])
    return table(["race", "the fit", *(f"then {kind} (over the fit)" for kind in _LATER)], rows)


def fixest(track: Track) -> str:
    if not shutil.which(os.environ.get("RSCRIPT", "Rscript")):
        raise SystemExit("This race needs R with fixest. Put Rscript on the PATH, or name it in RSCRIPT.")
    size, where, rows = track.rows // 10, {"device": track.device}, []
    data, small = str(places(track.data, size)), places(track.data, 20_000)
    for distance in ("triangular", "spherical"):
        near = {"lat": "lat", "lon": "lon", "cutoff": 50, "distance": distance}
        ours = Call(data, "feols", f"y ~ {_FIVE}", {"vcov": "conley", "vcov_kwargs": near, **where})
        theirs = (
            f'feols(y ~ {_FIVE}, d, vcov = vcov_conley(lat = "lat", lon = "lon", cutoff = 50, distance = "{distance}"))'
        )
        own, peer = track.race([ours], once=[Fixest(data, theirs)], warm_up=small)
        rows.append([f"Conley, {distance}, {size:,} points", cell(own), cell(peer, own)])
    formula = f"count ~ {_FIVE} | group + period"
    jobs = Call(data, "fenegbin", formula, where), Fixest(data, f'fenegbin({formula}, d, vcov = "iid")')
    own, peer = track.race(jobs, warm_up=small)
    rows.append([f"fenegbin, two effects, {size:,} rows", cell(own), cell(peer, own)])
    options = ours.options | {"memory_limit": "1GB"}
    (own,) = track.race([], [Call(str(places(track.data, track.rows, True)), "feols", ours.formula, options)], small)
    rows.append([f"Conley, spherical, {track.rows:,} points on the globe, in 1 GB", cell(own), "not run"])
    return table(["race", "hdfe-dask", "fixest"], rows)
