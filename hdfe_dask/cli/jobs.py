"""``hdfe submit``, ``jobs``, ``status``, ``result`` and ``cancel``."""

import json as json_module
import sys
import time
from typing import Annotated, Any

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.cli.options import Cluster
from hdfe_dask.cli.output import SUBMITTING, Output
from hdfe_dask.errors import FormulaError

_SUBMITTED = ("fit", "clogit", "event-study", "did2s", "components", "subset", "subsample", "simulate")
_Flag = Annotated[bool, Parameter(negative=(), show_default=False)]


def submit(*command: Annotated[str, Parameter(allow_leading_hyphen=True)]) -> None:
    """Run a command on a cluster, print the job's id, and return at once.

    Parameters
    ----------
    command
        One that estimates, such as fit or components, with its arguments and --scheduler. A formula alone means fit.
        --output is a path or URL that the workers write to.
    """
    from hdfe_dask.cli import app

    if not command:
        raise FormulaError("Say what to run, as in: hdfe submit fit 'y ~ x | firm' data/ --scheduler tcp://host:8786")
    if command[0] in app and command[0] not in _SUBMITTED:
        raise FormulaError(f"{command[0]!r} cannot be submitted. Choose from {', '.join(_SUBMITTED)}.")
    token = SUBMITTING.set(True)
    try:
        app([*["fit"] * (command[0] not in _SUBMITTED), *command], exit_on_error=False)
    finally:
        SUBMITTING.reset(token)


def jobs(*, json: _Flag = False, cluster: Cluster = Cluster()) -> None:
    """List the scheduler's jobs.

    Parameters
    ----------
    json
        Print a list of their statuses.
    """
    with cluster.connected() as client:
        found = [hd.job(own, client=client).status() for own in hd.jobs(client=client).index]
    print(json_module.dumps(found, indent=2) if json else "\n".join(map(_line, found)) or "There are no jobs.")


def status(job: str, /, *, json: _Flag = False, cluster: Cluster = Cluster()) -> None:
    """Say how far a job has come.

    Parameters
    ----------
    job
        Its id.
    json
        Print the status as JSON.
    """
    with cluster.connected() as client:
        found = hd.job(job, client=client).status()
    print(json_module.dumps(found, indent=2) if json else _line(found))


def result(job: str, /, *, timeout: float | None = None, out: Output = Output(), cluster: Cluster = Cluster()) -> None:
    """Wait for a job, and print its result or its error.

    Parameters
    ----------
    job
        Its id.
    timeout
        Give up after so many seconds. The job goes on.
    """
    out.check(())
    with cluster.connected() as client:
        try:
            out.send(hd.job(job, client=client).result(timeout))
        except TimeoutError as error:
            raise hd.DeviceError(str(error)) from None


def cancel(job: str, /, *, forget: _Flag = False, cluster: Cluster = Cluster()) -> None:
    """Stop a job and free its memory.

    Parameters
    ----------
    job
        Its id.
    forget
        Also remove it, and any result, from the scheduler.
    """
    with cluster.connected() as client:
        (found := hd.job(job, client=client)).cancel()
        print(_line(found.status()), file=sys.stderr)
        if forget:
            found.forget()


def _line(status: Any) -> str:
    from hdfe_dask.progress.words import duration
    from hdfe_dask.results.sheet import printable

    where = f"{status.stage} {status.fraction:.0%}" if status.state == "running" and status.stage else ""
    where = "no workers" if status.stalled else where
    since = time.strftime("%Y-%m-%d %H:%M", time.localtime(status.submitted))
    line = f"{status.id}  {status.state:<9}  {since}  {duration(status.seconds):>7}  {where:<15}  {status.name}"
    return printable(line + f"  ({status.error})" * bool(status.error))
