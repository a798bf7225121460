"""``hdfe prepare`` and ``hdfe convert``."""

import sys
from typing import Annotated

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.cli.options import Reading, Rows, Where
from hdfe_dask.errors import FormulaError


def prepare(
    *paths: str,
    by: str,
    output: str | None = None,
    columns: Annotated[tuple[str, ...], Parameter(negative=(), show_default=False, consume_multiple=True)] = (),
    overwrite: Annotated[bool, Parameter(negative=(), show_default=False)] = False,
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Store data grouped by an effect, so that fits on them need no shuffle.

    Parameters
    ----------
    paths
        The data, and then the folder to make, unless --output names it.
    by
        The effect with the most levels, such as worker.
    output
        The folder to make.
    columns
        The columns to keep, between spaces or commas. By default all.
    overwrite
        Replace the folder if it holds prepared data.
    """
    data, target = _ends(paths, output)
    names = [name.strip() for listed in columns for name in listed.split(",")] or None
    prepared = hd.prepare(
        reading.data(data), target, by=by, columns=names, overwrite=overwrite, **rows.keywords(), **where.keywords()
    )
    print(f"Prepared {prepared.rows:,} rows by {prepared.by}.", file=sys.stderr)
    print(prepared.path)


def convert(
    formula: str,
    /,
    *paths: str,
    output: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Write a model's rows as data.bin, and list what each block holds.

    Parameters
    ----------
    formula
        Such as 'wage ~ tenure | worker + firm'.
    paths
        The data, and then the file to write, unless --output names it.
    output
        The file to write. Its name ends in .bin.
    cluster
        The column of clusters.
    weights
        The column of weights.
    """
    data, target = _ends(paths, output)
    if not target.endswith(".bin"):
        raise FormulaError(f"The file to write, {target}, must end in .bin. Name it last, or with --output.")
    options = rows.keywords() | where.keywords() | {"precision": where.precision or "float64"}
    for block, name in hd.write_bin(
        formula, reading.data(data), target, cluster=cluster, weights=weights, **options
    ).items():
        print(f"{block}\t{name}")


def _ends(paths: tuple[str, ...], output: str | None) -> tuple[tuple[str, ...], str]:
    if len(paths) < 1 + (output is None):
        raise FormulaError("Name the data, and then where to write.")
    return (paths[:-1], paths[-1]) if output is None else (paths, output)
