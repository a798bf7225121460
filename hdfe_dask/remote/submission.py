"""Sends a job to a cluster, and finds jobs there."""

from __future__ import annotations

import inspect
import os
import pickle
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd
from dask import is_dask_collection
from distributed import futures_of

from hdfe_dask.errors import DataError, DeviceError, FormulaError
from hdfe_dask.fitting.dataset import Dataset
from hdfe_dask.keywords import checked
from hdfe_dask.reduce.connection import connect, find_client
from hdfe_dask.reduce.devices import ask
from hdfe_dask.reduce.runtime import Settings
from hdfe_dask.remote.driver import drive
from hdfe_dask.remote.job import Job
from hdfe_dask.remote.records import Records
from hdfe_dask.sources.dialect import Csv
from hdfe_dask.sources.files import Listing, absolute
from hdfe_dask.sources.saved import describe_source
from hdfe_dask.writing import refuse_data_name

_COLUMNS = ["name", "state", "submitted", "seconds", "stage", "fraction", "attempt", "error"]


def submit(
    function: Callable[..., Any],
    *args: Any,
    client: Any = None,
    output: Any = None,
    name: str | None = None,
    **kwargs: Any,
) -> Job:
    """Run ``function(*args, **kwargs)`` on a cluster, where it goes on after this process has gone.

    Args:
        function: an estimator, a method of a fit, or a function of your own that calls them.
        client: a ``Client`` or a scheduler's address; by default the current client.
        output: a path or URL that workers can write. It gets the result as JSON, or as text if it ends in .txt.
        name: what `jobs` lists it as.
    """
    return submit_then(None, function, args, kwargs, client, output, name)


def submit_then(
    then: Callable[[Any], Any] | None,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    client: Any,
    output: Any,
    name: str | None,
) -> Job:
    """`submit`, where the job's result is what ``then`` makes of the function's."""
    if not callable(function):
        raise FormulaError(f"submit takes a function, as in submit(hd.feols, 'y ~ x', data), and not {function!r}.")
    try:
        call = inspect.signature(function).bind(*args, **kwargs)
    except TypeError as error:
        if hasattr(function, "__wrapped__") and str(function.__module__).startswith("hdfe_dask."):
            function(*args, **kwargs)  # it says what to write instead
        raise FormulaError(f"Cannot call {getattr(function, '__name__', function)}: {error}.") from None
    is_ours = str(getattr(function, "__module__", "")).startswith("hdfe_dask.") and inspect.isfunction(function)
    held = [given for given in (*args, *kwargs.values()) if isinstance(given, Dataset)]
    paths = [path for own in held for path in (describe_source(own._source, exactly=True) or {}).get("paths", ())]
    paths += _make_absolute(call.arguments) if is_ours else []
    settings = Settings().resolved()
    defaults = {key: getattr(settings, key) for key in ("device", "memory_limit", "precision") if is_ours and not held}
    if is_ours and isinstance(kwargs.get("context"), int):
        raise FormulaError("A job cannot see this process's variables. Pass those that it uses as context={...}.")
    target = None if output is None else absolute(os.fspath(output))
    if target is not None:
        refuse_data_name(target)
    keywords = {key: value for key, value in (defaults | call.kwargs).items() if not (is_ours and key == "progress")}
    pickled, written = (
        _pickled(then, function, call.args, keywords),
        [target, keywords.get("checkpoint") if is_ours else None],
    )
    with ExitStack() as stack:
        client = _required(connect(settings.client if client is None else client, stack))
        for place, problem in ask(client, partial(_problem_here, paths, list(filter(None, written)))).items():
            if problem:
                raise DataError(
                    f"The worker {place} cannot do this job. {problem} On a cluster, paths must be the same "
                    "on every machine."
                )
        records, words = (
            Records(client, secrets.token_hex(4)),
            [getattr(function, "__name__", "job"), *(a for a in args[:1] if isinstance(a, str))],
        )
        try:
            records.put("request", {"name": name or " ".join(words), "submitted": time.time()})
            records.put("future", client.submit(drive, records.id, pickled, target, key=records.key))
        except BaseException:
            records.drop("request")
            raise
        if records.has("outcome"):  # it was quicker than we were
            records.drop("future")
        return Job(client, records.id, stack.pop_all())


@checked()
def job(job_id: str, *, client: Any = None) -> Job:
    """Attach to a job that any client submitted."""
    with ExitStack() as stack:
        Job(client := _attached(client, stack), str(job_id)).status()
        return Job(client, str(job_id), stack.pop_all())


@checked()
def jobs(*, client: Any = None) -> pd.DataFrame:
    """The status of each job that the scheduler knows, by id and from the oldest."""
    with ExitStack() as stack:
        client = _attached(client, stack)
        rows = {own: Job(client, own).status() for own in Records.ids(client)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("id").sort_values("submitted")
    return table.assign(submitted=pd.to_datetime(table["submitted"], unit="s", utc=True).dt.floor("s"))


def _attached(client: Any, stack: ExitStack) -> Any:
    return _required(find_client(Settings(client=client).resolved().client, stack))


def _required(client: Any) -> Any:
    if client is None:
        raise DeviceError("Jobs run on a cluster. Pass client='tcp://host:8786', or --scheduler on the command line.")
    return client


def _make_absolute(arguments: dict[str, Any]) -> list[str]:
    """Workers have other working folders. Returns the paths of the data."""
    for holder in (arguments, arguments.get("options", {})):
        holder.update({key: absolute(os.fspath(holder[key])) for key in ("path", "checkpoint") if holder.get(key)})
    data = arguments.get("data")
    given = data.path if isinstance(data, Csv) else data
    if not isinstance(given, (str, os.PathLike, list, tuple)):
        return []
    paths = [absolute(os.fspath(path)) for path in (given if isinstance(given, (list, tuple)) else [given])]
    arguments["data"] = replace(data, path=paths) if isinstance(data, Csv) else paths
    return paths


def _pickled(then: Any, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bytes:
    if any(is_dask_collection(given) and futures_of(given) for given in (*arguments, *keywords.values())):
        raise DataError("A persisted Dask table goes when its client does. Write it to Parquet, and submit that path.")
    try:
        return bytes(cloudpickle.dumps((then, function, arguments, keywords)))
    except (TypeError, pickle.PicklingError) as error:
        raise FormulaError(
            f"The job cannot be sent ({error}). Pass it only data, paths and plain functions."
        ) from error


def _problem_here(paths: list[str], outputs: list[str]) -> str | None:
    try:
        files = Listing.find(paths).files if paths else ()
    except DataError as error:
        return str(error)
    for output in outputs:
        target = Path(output.removeprefix("file://"))
        if output in paths or any(file.local and Path(file.path).resolve() == target.resolve() for file in files):
            return f"The output {output} is one of the inputs."
        if "://" not in output.removeprefix("file://") and (target.is_dir() or not os.access(target.parent, os.W_OK)):
            return f"Cannot write {output}."
    return None
