"""Jobs that time the steps of a paper's workflow on one panel, to be compared with a plain fit."""

import importlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.dataset as ds
import pyarrow.parquet as pq

import hdfe_dask as hd

REGRESSORS = [f"x{j}" for j in range(1, 11)]
EFFECTS = "worker + firm + year"
OLS = f"y ~ {' + '.join(REGRESSORS)} | {EFFECTS}"
FIVE = f"y + y2 + y3 + y4 + y5 ~ {' + '.join(REGRESSORS)} | {EFFECTS}"
IV = f"y ~ {' + '.join(REGRESSORS[1:])} | {EFFECTS} | x1 ~ z"


@dataclass(frozen=True)
class Step:
    """``form`` is the subfolder of ``data`` that is read: raw, prepared, csv or delta."""

    library: str
    data: str
    formula: str
    form: str
    device: str = "cpu"

    def run(self, data: str) -> tuple[float, float]:
        folder, vcov = Path(data) / self.form, {"CRV1": "firm"}
        if self.library == "fereg":
            fit = importlib.import_module("fereg").feols(self.formula, pd.read_csv(folder / "panel.csv"), vcov=vcov)
        else:
            fit = hd.feols(self.formula, folder, vcov, device=self.device)
            assert self.form != "prepared" or not fit.run.shuffled
            fit = next(iter(fit.values())) if self.formula == FIVE else fit
        return float(fit.coef()["x1"]), float(fit.se()["x1"])


def in_every_form(panel: Path) -> Path:
    """The panel with four more outcomes and an instrument; the same, prepared; and the plain panel as one CSV file."""
    folder = panel.with_name(f"{panel.name}-workflow")
    if folder.exists():
        return _with_delta(folder)
    draft = folder.with_suffix(".part")
    for form in ("raw", "csv"):
        (draft / form).mkdir(parents=True, exist_ok=True)
    paths = sorted(panel.glob("*.parquet"))
    with pyarrow.csv.CSVWriter(draft / "csv" / "panel.csv", pq.read_schema(paths[0])) as text:
        for path in paths:
            table = pq.read_table(path)
            text.write_table(table)
            more = {f"y{j}": pc.add(table["y"], pc.sin(table[f"x{j}"])) for j in range(2, 6)}
            wider = pa.table(
                {**dict(zip(table.column_names, table.columns, strict=True)), **more, "z": pc.atan(table["x1"])}
            )
            pq.write_table(wider, draft / "raw" / path.name, row_group_size=100_000, use_dictionary=False)
    hd.prepare(draft / "raw", draft / "prepared", by="worker", overwrite=True)
    return _with_delta(draft.rename(folder))


def _with_delta(folder: Path) -> Path:
    """The same rows as a Delta table, whose folder also holds a version that was replaced."""
    if not (folder / "delta").exists():
        rows, write = ds.dataset(folder / "raw"), importlib.import_module("deltalake").write_deltalake
        write(folder / "delta.part", rows.head(10_000), mode="overwrite")
        write(folder / "delta.part", rows.scanner().to_reader(), mode="overwrite")
        (folder / "delta.part").rename(folder / "delta")
    return folder
