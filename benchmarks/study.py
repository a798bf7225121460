"""A small study, as each library is best asked for it: seven fits, three more variances, the effects and residuals."""

import importlib
from dataclasses import dataclass, field
from typing import Any

import pyarrow.parquet as pq

import hdfe_dask as hd
from benchmarks.panels import panel
from benchmarks.tools import timed
from benchmarks.track import Track, cell, table
from benchmarks.workflow import EFFECTS, OLS, REGRESSORS

BY_FIRM = {"CRV1": "firm"}
VARIANCES = ["hetero", {"CRV1": "worker"}, {"CRV1": "region"}]


@dataclass(frozen=True)
class Study:
    library: str
    data: str
    options: dict[str, Any] = field(default_factory=dict)
    other_outcome: str = "count"

    def run(self, data: str) -> tuple[float, float]:
        """Sums of the estimates and of the errors of x1, which the libraries must agree on."""
        module, is_ours = importlib.import_module(self.library.replace("-", "_")), self.library == "hdfe-dask"
        columns = ["y", "count", *REGRESSORS, "worker", "firm", "year", "region"]
        rows = hd.dataset(data, **self.options) if is_ours else pq.read_table(data, columns=columns).to_pandas()
        found = []

        def note(fit: Any) -> Any:
            found.append((fit.coef()["x1"], fit.se()["x1"]))
            return fit

        def fit(count: int, outcome: str = "y", stage: str = "", rows: Any = rows, **more: str) -> Any:
            formula = f"{outcome} ~ {' + '.join(REGRESSORS[:count])} | {EFFECTS}{stage}"
            return note(module.feols(formula, rows, vcov=BY_FIRM, **more))

        fit(1), fit(5)
        full = fit(10)
        for vcov in VARIANCES:
            note(full.with_vcov(vcov) if is_ours else full.vcov(vcov))
        full.fixef()
        squares = (full.resid() ** 2).mean()
        found.append((squares.compute() if is_ours else squares, 0.0))
        fit(9), fit(10, self.other_outcome), fit(8, stage=" | x9 ~ x10")
        fit(10, subset="year >= 2014") if is_ours else fit(10, rows=rows[rows.year >= 2014])
        estimates, errors = zip(*found, strict=True)
        return float(sum(estimates)), float(sum(errors))


def study(track: Track) -> str:
    count = 3 * track.rows // 10
    folder, device = str(panel(track.data, "akm", count)), {"device": track.device}
    ours, theirs = track.race([Study("hdfe-dask", folder, device), Study("fereg", folder)])
    rows = [[f"the study, {count:,} rows", cell(ours), f"fereg: {cell(theirs, ours)}"]]

    fitting, _ = timed(lambda: hd.feols(OLS, folder, BY_FIRM, **device))
    with hd.dataset(folder, **device) as data:
        held = hd.feols(OLS, data, BY_FIRM)
        changing = max(timed(lambda vcov=vcov: held.with_vcov(vcov))[0] for vcov in VARIANCES)
    rows.append(
        ["its slowest change of variance", f"{changing:.2f} s", f"one fit: {fitting:.2f} s ({fitting / changing:.1f}×)"]
    )

    limit = {"memory_limit": "3GB"}
    single = track.job("hdfe-dask", "ols3", "akm", 10, **limit)
    large = Study("hdfe-dask", single.data, device | limit, "I(y ** 2)")  # the large panels store one outcome
    whole, one = track.race([], once=[large, single], patience=30)
    share = f" (the study is {whole.seconds / one.seconds:.1f} fits)" if whole and one else ""
    rows.append(
        [f'the study, {10 * track.rows:,} rows, `memory_limit="3GB"`', cell(whole), f"one fit: {cell(one)}{share}"]
    )
    return table(["ols3 akm", "hdfe-dask", "compared with"], rows)
