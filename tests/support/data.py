"""Seeded panels, and ways to hand them over."""

import dask
import numpy as np
import pandas as pd


def panel(seed=0, rows=600, workers=90, firms=14, years=6):
    """Unbalanced, with effects that are correlated with the regressors. Firms nest in regions."""
    rng = np.random.default_rng(seed)
    worker, firm, year = (rng.integers(size, size=rows) for size in (workers, firms, years))
    effect = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm] + 0.1 * year
    x1, x2 = rng.normal(size=(2, rows)) + 0.5 * effect
    return pd.DataFrame(
        {
            "worker": worker * 7919 + 10**9,
            "firm": firm,
            "year": 2000 + year,
            "region": firm % 4,
            "cohort": worker % 7,
            "kind": rng.choice(["b", "a", "c"], rows),
            "x1": x1,
            "x2": x2,
            "w": rng.uniform(0.2, 3, rows),
            "n": rng.integers(1, 4, rows),
            "y": x1 - 0.5 * x2 + effect + rng.normal(size=rows) * (1 + (firm % 2)),
        }
    )


def shard_rows(rows):
    return dask.config.set({"hdfe.shard_rows": rows})


def in_pieces(levels):
    """Arrays by level are then cut up and kept with the engine, as those of millions of levels are on a cluster."""
    return dask.config.set({"hdfe.piece_levels": levels})


def write_parts(frame, folder, count, suffix="parquet", **options):
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        getattr(frame.iloc[rows], f"to_{suffix}")(folder / f"part-{number}.{suffix}", index=False, **options)
    return str(folder)


def instrumented(seed=0, **size):
    """With endogenous d1 and d2, instruments z1 to z3, and a variable t for slopes."""
    frame, rng = panel(seed, **size), np.random.default_rng(seed + 1)
    z1, z2, z3, u, v, t = rng.normal(size=(6, len(frame)))
    d1, d2 = z1 + 0.5 * z2 + u + 0.3 * frame.x1, z2 - z3 + u + v
    return frame.assign(z1=z1, z2=z2, z3=z3, d1=d1, d2=d2, t=t + 5, y=frame.y + d1 - d2 + 2 * u)


def located(seed=0, **size):
    """`instrumented` with a count, at most one row for each worker and year, gaps in the years, and firms' places."""
    frame, rng = instrumented(seed, **{"years": 12, "workers": 50, "rows": 400} | size), np.random.default_rng(seed + 2)
    north, east = rng.uniform(40, 44, frame.firm.max() + 1), rng.uniform(-3, 3, frame.firm.max() + 1)
    return frame.assign(
        year=frame.year + 3 * (frame.year > 2004),
        lat=north[frame.firm] + frame.cohort / 3,
        lon=east[frame.firm] + frame.n / 2,
        count=1 + rng.negative_binomial(2, 2 / (2 + np.exp(0.4 * frame.x1 + 0.2 * frame.region + 1))),
    ).drop_duplicates(["worker", "year"])


def staggered(seed=0, units=60, periods=8, share=0.85, noise=1.0):
    """Unbalanced. The true ``effect`` grows with the time since treatment, and faster in early cohorts."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    start = rng.choice([0, 0, *range(2, periods, 2)], units)[unit]
    treated, size = (start > 0) & (year >= start), len(unit)
    x, effect = rng.normal(size=size) + 0.3 * treated, treated * (1 + year - start) * (periods - start) / periods
    frame = pd.DataFrame(
        {
            "unit": unit * 31 + 5,
            "year": 2000 + year,
            "cohort": np.where(start > 0, 2000 + start, 0),
            "state": unit % 11,
            "treated": 1 * treated,
            "since": np.where(start > 0, year - start, np.inf),
            "x": x,
            "w": rng.uniform(0.3, 3, size),
            "effect": effect,
            "y": effect + x + rng.normal(size=units)[unit] + np.sin(year) + noise * rng.normal(size=size),
            "count": 1 + rng.poisson(np.exp(1 + 0.2 * effect + 0.2 * x)),
        }
    )
    return frame[(rng.random(size) < share) | (year == start - 1)].reset_index(drop=True)


def careers(seed=0, workers=150, firms=25, years=5, moving=0.25):
    """Workers sort into firms, and the noise differs by match. ``person`` and ``premium`` are the true effects."""
    rng = np.random.default_rng(seed)
    premium, person = np.sort(rng.normal(size=firms)) / 2, rng.normal(size=workers)
    drawn = np.clip(firms * (0.5 + person[:, None] / 8 + rng.normal(size=(workers, years)) / 4), 0, firms - 1)
    spell = np.maximum.accumulate(np.arange(years) * (rng.random((workers, years)) < moving), axis=1)
    firm, (worker, year) = (
        np.take_along_axis(drawn, spell, 1).astype(int).ravel(),
        np.indices(spell.shape).reshape(2, -1),
    )
    x, noise = rng.normal(size=len(firm)) + premium[firm], 0.5 + firm % 3 / 2
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": year, "x": x, "noise": noise})
    frame = frame.assign(person=person[worker], premium=premium[firm])
    frame["y"] = frame.person + frame.premium + noise * rng.normal(size=len(firm))
    return frame[rng.random(len(firm)) < 0.75].reset_index(drop=True)
