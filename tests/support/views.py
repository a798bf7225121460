"""Reads a view whole, as the core would."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.cpu import CPU
from hdfe_dask.derived.view import View
from hdfe_dask.formula.scope import Scope
from hdfe_dask.reduce.runtime import Settings, run
from hdfe_dask.sources import open_source
from hdfe_dask.sources.base import Needs, Reader


def view_of(data, names=(), subset=None, panel_id=None, time_step=None, context=None, **options):
    source = open_source(data)
    columns = partial(run, Settings(), lambda runtime: source.readable(runtime.engine, ()))
    return View(source, Scope.of(subset, panel_id, time_step, context, names, columns), **options)


def needs_of(names):
    return Needs(tuple(names), frozenset(), frozenset())


def scanned(view, names, limit=37):
    """The scan, and its rows."""

    def work(runtime):
        scan = view.scan(runtime.engine, needs_of(names))
        found = runtime.engine.collect("rows", partial(_rows, Reader(CPU, scan.schema, limit)), scan.parts(limit))
        assert sum(map(len, found)) == scan.rows
        assert scan.schema.names == list(names)
        return scan, pa.concat_tables(found)

    return run(Settings(), work)


def read(data, names, **options):
    return scanned(view_of(data, names, **options), names)[1].to_pandas()


def _rows(reader, part):
    batches = list(reader.batches(part, reader.schema.names))
    assert sum(map(len, batches)) == part.size
    assert max(map(len, batches)) <= reader.limit
    return pa.concat_tables(batches)


def gappy(seed=0, units=40, years=9):
    """A panel in no order, with gaps, and with missing units, times and values."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([range(units), range(2000, 2000 + years)], names=["unit", "year"]).to_frame(
        False
    )
    frame = frame.sample(frac=0.8, random_state=seed, ignore_index=True).astype(float)
    size = len(frame)
    frame = frame.assign(x=rng.normal(size=size), z=rng.normal(size=size), g=rng.choice(["b", "a", "c"], size))
    frame = frame.mask(rng.random(frame.shape) < 0.03)
    return frame.assign(n=rng.integers(0, 50, size), y=rng.normal(size=size), row=np.arange(size))


def lag(frame, values, steps, unit="unit", time="year"):
    """By a merge."""
    known = pd.DataFrame({"unit": frame[unit], "time": frame[time] + steps, "value": values}).dropna(
        subset=["unit", "time"]
    )
    found = pd.DataFrame({"unit": frame[unit], "time": frame[time]}).merge(known, how="left", validate="m:1")
    return found.value.set_axis(frame.index)
