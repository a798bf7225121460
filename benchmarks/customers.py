"""A customer panel: 10 numeric and 30 categorical features, 20 rows a customer, and an outcome that is 85% zeros."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

LEVELS = [2, 3, 4, 5, 6, 8, 12] * 4 + [20, 30]
VISITS, BLOCK = 20, 1_000_000
TERMS = " + ".join([*(f"x{j}" for j in range(1, 11)), *(f"C(c{j})" for j in range(len(LEVELS)))])


def customers(root: Path, rows: int) -> Path:
    folder = root / f"customers-{rows}"
    if folder.exists():
        return folder
    draft, rng = folder.with_suffix(".part"), np.random.default_rng(0)
    draft.mkdir(parents=True, exist_ok=True)
    lifts = [lift - lift.mean() for lift in (rng.normal(scale=0.1, size=levels) for levels in LEVELS)]
    for first in range(0, rows, BLOCK):
        size = min(BLOCK, rows - first)
        taste = rng.normal(scale=0.7, size=size // VISITS).repeat(VISITS)
        x = {f"x{j}": (rng.normal(size=size) + taste / 5).astype(np.float32) for j in range(1, 11)}
        codes = {f"c{j}": rng.integers(levels, size=size, dtype=np.int8) for j, levels in enumerate(LEVELS)}
        index = taste - 2.1 + sum(column / (2 * j) for j, column in enumerate(x.values(), 1))
        index += sum(lift[column] for lift, column in zip(lifts, codes.values(), strict=True))
        columns = {"customer": (first + np.arange(size)) // VISITS, "y": index + rng.logistic(size=size) > 0}
        pq.write_table(pa.table(columns | x | codes), draft / f"{first // BLOCK:05}.parquet", row_group_size=250_000)
    return draft.rename(folder)


@dataclass(frozen=True)
class Purchase:
    """A logit, and then the average effect on the probability of each number and of each level of a factor."""

    data: str
    device: str
    library: str = "hdfe-dask"

    def run(self, data: str) -> tuple[float, float]:
        import hdfe_dask as hd

        options = {"vcov": {"CRV1": "customer"}, "memory_limit": "3GB", "device": self.device}
        effects = hd.feglm(f"y ~ {TERMS}", data, "logit", **options).partial_effects()
        return float(effects.coef()["x1"]), float(effects.se()["x1"])
