"""``hdfe doctor``."""

import json as json_text
from typing import Annotated, Literal

from cyclopts import Parameter

from hdfe_dask.cli.options import Cluster
from hdfe_dask.errors import DeviceError, FormulaError


def doctor(
    *,
    device: Literal["auto", "cuda"] = "auto",
    json: Annotated[bool, Parameter(negative=(), show_default=False)] = False,
    benchmark: Annotated[bool, Parameter(negative=(), show_default=False)] = False,
    rows: int = 10_000_000,
    cluster: Cluster = Cluster(),
) -> None:
    """Show what is installed and what each worker sees, and test any GPU against the CPU.

    Parameters
    ----------
    device
        With cuda, a missing GPU counts as a fault.
    json
        Print the report as JSON.
    benchmark
        Also time four fits of a made-up panel on the CPU and on any GPU.
    rows
        The size of that panel.
    """
    from hdfe_dask.cli.checkup import examine, lines

    if rows < 1000:
        raise FormulaError(f"--rows {rows} is too few to time. Give at least 1000.")
    with cluster.connected() as client:
        report = examine(client, device == "cuda", rows if benchmark else None)
    print(json_text.dumps(report, indent=2) if json else "\n".join(lines(report)), flush=True)
    if report["faults"]:
        raise DeviceError(" ".join(report["faults"]))
