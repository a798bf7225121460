"""The races. Each gives a Markdown table."""

import shutil
from collections.abc import Callable

from benchmarks import clusters, costs, designs, inference, scale, tools
from benchmarks.customers import Purchase, customers
from benchmarks.panels import panel
from benchmarks.shapes import shapes
from benchmarks.study import study
from benchmarks.track import PEERS, Track, cell, table
from benchmarks.workflow import FIVE, IV, OLS, Step, in_every_form


def peers(track: Track) -> str:
    rows, linear = [], [("ols2", "random"), ("ols3", "random"), ("ols3", "akm"), ("ols3", "ring")]
    for task, design in [*linear, ("logit", "random"), ("poisson", "akm")]:
        jobs = [track.job(library, task, design) for library in ["hdfe-dask", *PEERS]]
        turns = 1 if task == "poisson" else 2  # every peer takes minutes there
        ours, *others = track.race(jobs[:turns], once=jobs[turns:])
        rows.append([f"{task} {design}", cell(ours), *(cell(peer, ours) for peer in others)])
    return table(["race", "hdfe-dask", *PEERS], rows)


def purchases(track: Track) -> str:
    """The larger table has fifty times the usual rows, or as many as the disk has room to store and spill."""
    track.data.mkdir(parents=True, exist_ok=True)
    room = shutil.disk_usage(track.data).free // 250 // 10**7 * 10**7
    sizes = track.rows // 2, min(50 * track.rows, room)
    jobs = [Purchase(str(customers(track.data, rows)), track.device) for rows in sizes]
    results = track.race(jobs[:1], once=jobs[1:], warm_up=customers(track.data, 20_000), patience=30)
    shutil.rmtree(jobs[1].data)
    rows = [
        [
            f"{size:,}",
            cell(r),
            *([f"{1e6 * r.seconds / size:.2f} µs", f"{r.estimate:.5f} ({r.error:.5f})"] if r else []),
        ]
        for size, r in zip(sizes, results, strict=True)
    ]
    return table(["rows", "time, peak memory", "time for a row", "effect of x1"], rows)


def workflow(track: Track) -> str:
    data, small = (in_every_form(panel(track.data, "akm", rows)) for rows in (track.rows, 20_000))
    steps = {
        "one outcome, from Parquet": ("hdfe-dask", OLS, "raw"),
        "five outcomes": ("hdfe-dask", FIVE, "raw"),
        "IV with one instrument": ("hdfe-dask", IV, "raw"),
        "one outcome, from prepared data": ("hdfe-dask", OLS, "prepared"),
        "one outcome, from a Delta table": ("hdfe-dask", OLS, "delta"),
        "one outcome, from CSV": ("hdfe-dask", OLS, "csv"),
        "`pandas.read_csv`, then fereg": ("fereg", OLS, "csv"),
    }
    jobs = [Step(library, str(data), formula, form, track.device) for library, formula, form in steps.values()]
    results = track.race(jobs[:-1], once=jobs[-1:], warm_up=small)
    assert len({round(result.estimate, 8) for result in (results[0], *results[3:-1]) if result}) == 1
    rows = [
        [name, cell(result), f"{result.seconds / results[0].seconds:.2f}" if result and results[0] else ""]
        for name, result in zip(steps, results, strict=True)
    ]
    return table(["ols3 akm", "time, peak memory", "time over the first row's"], rows)


RACES: dict[str, Callable[[Track], str]] = {
    "peers": peers,
    "stages": scale.stages,
    "shapes": shapes,
    "small": scale.small,
    "large": costs.large,
    "cluster": clusters.cluster,
    "levels": clusters.levels,
    "pieces": clusters.pieces,
    "purchases": purchases,
    "serial": inference.serial,
    "fixest": inference.fixest,
    "events": designs.events,
    "components": designs.components,
    "clogit": tools.clogit,
    "resampling": tools.resampling,
    "coverage": tools.coverage,
    "workflow": workflow,
    "study": study,
    "separation": tools.separation,
}
