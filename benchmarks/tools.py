"""The conditional logit and the resampling tools, against the programs that do the same.

These are short, so they are timed in this process, after one call that compiles the kernels, by the median of three.
"""

import statistics
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hdfe_dask as hd
from benchmarks.track import Track, cell, table

TERMS = " + ".join(f"x{j}" for j in range(1, 11))


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    spent, result = [], call()
    for _ in range(repeats):
        start, result = time.perf_counter(), call()
        spent.append(time.perf_counter() - start)
    return statistics.median(spent), result


def in_r(track: Track, frame: pd.DataFrame, library: str, call: str, answer: str) -> tuple[float, float]:
    """The seconds of a call on ``d``, once that is in memory, and a number from its ``result``."""
    frame.to_csv(path := track.data / "for-r.csv", index=False)
    script = (
        f"d <- read.csv(commandArgs(TRUE)[1]); library({library}); s <- system.time(result <- {call}); cat(s[3], "
        f"format({answer}, digits=12))"
    )
    try:
        seconds, value = map(
            float, subprocess.check_output(["Rscript", "-e", script, path], text=True, timeout=track.limit).split()
        )
    except subprocess.TimeoutExpired:
        seconds = value = np.nan
    path.unlink()
    return seconds, value


def row(name: str, ours: float, peer: str, theirs: float, agrees: bool) -> list[str]:
    if np.isnan(theirs):
        return [name, f"{ours:.2f} s", f"{peer}: cut off", ""]
    return [name, f"{ours:.2f} s", f"{peer}: {theirs:.1f} s", f"{theirs / ours:.0f}×" + ", other answer" * (not agrees)]


def grouped(rows: int, size: int, first: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(first)
    effect = rng.normal(size=rows // size).repeat(size)
    frame = pd.DataFrame(rng.normal(size=(rows, 10)) + effect[:, None] / 5, columns=TERMS.split(" + "))
    index = frame @ (0.5 / np.arange(1, 11)) + effect
    return frame.assign(g=(first + np.arange(rows)) // size, y=1 * (index + rng.logistic(size=rows) > 0))


def grouped_files(root: Path, rows: int) -> Path:
    if not (folder := root / f"grouped-{rows}").exists():
        (draft := folder.with_suffix(".part")).mkdir(parents=True, exist_ok=True)
        for first in range(0, rows, 500_000):
            grouped(min(500_000, rows), 10, first).to_parquet(draft / f"{first:010}.parquet", use_dictionary=False)
        draft.rename(folder)
    return folder


@dataclass(frozen=True)
class Conditional:
    data: str
    device: str
    library: str = "hdfe-dask"

    def run(self, data: str) -> tuple[float, float]:
        fit = hd.clogit(f"y ~ {TERMS} | g", data, memory_limit="2GB", device=self.device)
        return float(fit.coef()["x1"]), float(fit.se()["x1"])


def clogit(track: Track) -> str:
    rows = []
    for count, size in ((track.rows // 10, 10), (track.rows // 100, 200)):
        frame = grouped(count, size)
        ours, fit = timed(lambda frame=frame: hd.clogit(f"y ~ {TERMS} | g", frame, device=track.device))
        theirs, value = in_r(track, frame, "survival", f"clogit(y ~ {TERMS} + strata(g), d)", "coef(result)[1]")
        rows.append(
            row(
                f"{count:,} rows in groups of {size}",
                ours,
                "`survival::clogit`",
                theirs,
                abs(fit.coef().x1 - value) < 1e-6,
            )
        )
    job = Conditional(str(grouped_files(track.data, 5 * track.rows)), track.device)
    (bounded,) = track.race([], once=[job], warm_up=grouped_files(track.data, 20_000), patience=3)
    rows.append([f'{5 * track.rows:,} rows from Parquet, `memory_limit="2GB"`', cell(bounded), "", ""])
    return table(["10 regressors", "hdfe-dask", "peer", "ratio"], rows)


def resampling(track: Track) -> str:
    track.entrants |= dict.fromkeys(["hdfe-dask", "wildboottest"])
    return table(
        ["task", "hdfe-dask", "compared with", "ratio"],
        [*_wild(track), _simulation(track), _subsets(track), _subsample(track)],
    )


def _wild(track: Track) -> list[list[str]]:
    import statsmodels.formula.api as smf
    from wildboottest.wildboottest import wildboottest

    from benchmarks.panels import panel

    rows, folder = [], str(panel(track.data, "random", track.rows))
    for effects in ("firm + year", "worker + year"):
        call = partial(hd.feols, f"y ~ {TERMS} | {effects}", vcov={"CRV1": "region"}, device=track.device)
        fitting, fit = timed(partial(call, folder))[0], call(hd.dataset(folder, device=track.device))
        ours, _ = timed(lambda fit=fit: fit.wildboottest("x1", 9999, null=1, seed=1))
        rows.append(
            [
                f"9,999 replications, {track.rows:,} rows, 50 regions, effects of {effects}, on a dataset",
                f"{ours:.2f} s",
                f"the fit: {fitting:.1f} s",
                f"{fitting / ours:.1f}×",
            ]
        )
    frame = grouped(track.rows // 10, track.rows // 500).assign(
        y=lambda f: np.random.default_rng(1).normal(size=len(f))
    )
    fit, model = (
        hd.feols(f"y ~ {TERMS}", hd.dataset(frame, device=track.device), {"CRV1": "g"}),
        smf.ols(f"y ~ {TERMS}", frame),
    )
    ours, test = timed(lambda: fit.wildboottest("x1", 9999, seed=1))
    theirs, other = timed(lambda: wildboottest(model, 9999, frame.g, "x1", seed=1, show=False))
    agrees = abs(test.pvalue - float(other["p-value"].iloc[0])) < 0.03
    return [*rows, row(f"9,999 replications, {len(frame):,} rows, 50 clusters", ours, "wildboottest", theirs, agrees)]


def _simulation(track: Track) -> list[str]:
    program = track.data / "serial"
    subprocess.run(["g++", "-O3", Path(__file__).with_name("serial.cpp"), "-o", program], check=True)
    ours, result = timed(lambda: hd.monte_carlo(hd.ClusterDesign(64), seed=1, device=track.device))
    theirs, *rates = map(float, subprocess.check_output([program], text=True).split())
    agrees = np.allclose(result.rejection[["iid", "CRV1"]], rates, atol=0.012)
    return row("Monte Carlo, 64 clusters, 50,000 replications", ours, "serial C++, `-O3`", theirs, agrees)


def _subsets(track: Track) -> list[str]:
    rng, rows = np.random.default_rng(0), track.rows // 100
    frame = pd.DataFrame(rng.normal(size=(rows, 50)) + rng.normal(size=(rows, 1))).add_prefix("x")
    formula, is_test = f"y ~ {' + '.join(frame)}", np.arange(rows) % 5 == 0
    frame["y"] = frame.iloc[:, :10].sum(axis=1) * 6 / rows**0.5 + rng.normal(size=rows)
    ours, result = timed(
        lambda: hd.best_subset(formula, frame.assign(test=is_test), holdout="test", device=track.device)
    )
    theirs, value = in_r(
        track, frame[~is_test], "leaps", "regsubsets(y ~ ., d, nvmax=50, really.big=TRUE)", "sum(summary(result)$rss)"
    )
    return row(
        f"best subsets of 50 candidates, {rows:,} rows",
        ours,
        "`leaps`",
        theirs,
        abs(result.rss.sum() / value - 1) < 1e-9,
    )


def _subsample(track: Track) -> list[str]:
    spent = []
    for rows in (track.rows, 10 * track.rows):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)), columns=["y", "x1"])
        hd.write_bin("y ~ 0 + x1", frame, path := track.data / f"pair-{rows}.bin")
        spent.append(
            timed(
                lambda path=path: hd.subsample_jackknife("corr(y, x1)", path, size=200, count=500, device=track.device)
            )[0]
        )
        path.unlink()
    return [
        f"subsample jackknife, 500 × 200 rows of a `data.bin` of {rows:,}",
        f"{spent[1]:.2f} s",
        f"of {track.rows:,}: {spent[0]:.2f} s",
        f"{spent[0] / spent[1]:.1f}×",
    ]


def coverage(track: Track) -> str:
    track.entrants["hdfe-dask"], rows = None, []
    published = {(50, 100): (92.1, 95.8), (50, 1000): (50.8, 95.4), (100, 500): (84.8, 95.6), (200, 200): (92.9, 95.4)}
    covered: dict[tuple[int, int], list[list[bool]]] = {shape: [] for shape in published}
    for seed in range(1000):
        if seed % 100 == 0:
            pairs = np.random.default_rng(seed).multivariate_normal([0, 0], [[25, 10], [10, 5]], track.rows)
            frame = pd.DataFrame({"x": pairs[:, 0], "y": pairs[:, 1]})
        for (size, count), found in covered.items():
            fit = hd.subsample_jackknife("corr(x, y)", frame, size=size, count=count, seed=seed, device=track.device)
            found.append(
                [abs(value.iloc[0] - 0.8**0.5) < 1.96 * fit.se().iloc[0] for value in (fit.uncorrected, fit.coef())]
            )
    for shape, theirs in published.items():
        ours = 100 * np.mean(covered[shape], axis=0)
        rows.append([*map(str, shape), *(f"{a:.1f} ({b})" for a, b in zip(ours, theirs, strict=True))])
    return table(["n", "K", "uncorrected", "debiased"], rows)


def separation(track: Track) -> str:
    """Each logit on 30,000 rows, over the same model on the rows that it keeps."""
    track.entrants["hdfe-dask"], rng, rows = None, np.random.default_rng(1), []
    frame = grouped(30_000, 10).assign(f=rng.integers(300, size=30_000), h=rng.integers(3000, size=30_000))
    frame["rare"] = frame.y * (rng.random(len(frame)) < 0.01)
    terms = {
        "a dummy": "rare",
        "a sum of two regressors": "I(x1 + rare)",
        "a regressor of any size": "I(rare * abs(x2))",
    }
    for name, term in terms.items():
        cells = []
        for effects in ("0", "g", "g + f", "g + h"):
            fit = partial(hd.feglm, f"y ~ {TERMS} + {term} | {effects}", family="logit", device=track.device)
            slow, found = timed(partial(fit, frame), 7)
            cells.append(f"{slow:.2f} s, {slow / timed(partial(fit, frame[found.predict().notna()]), 7)[0]:.1f}×")
        rows.append([name, *cells])
    return table(["separated by", "no effect", "3,000 levels", "and 300", "and 3,000"], rows)
