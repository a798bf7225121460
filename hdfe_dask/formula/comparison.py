"""Compares each function that a formula allows between a device and the CPU."""

import itertools

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.expression import FUNCTIONS
from hdfe_dask.formula.nodes import BITWISE, INEXACT, Apply, Column, Node

_SIZES = (0.0, 1e-300, 0.1, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 2.5, 3.0, 7.0, 8.0, 10.0, 27.0, 1000.0, 1e15, 1e300, np.inf)


def disagreeing_functions(backend: Backend) -> list[str]:
    """On every pair of some awkward numbers. `INEXACT` ones may differ in the last digits, but not under a step."""
    numbers = [np.nan, *_SIZES, *(-size for size in _SIZES)]
    table = pa.table(list(np.array(list(itertools.product(numbers, repeat=2))).T.copy()), ["a", "b"])
    whole = pa.table([np.arange(-8.0, 8.0).repeat(16), np.tile(np.arange(-8.0, 8.0), 16)], ["a", "b"])

    def both(node: Node, rows: pa.Table) -> list[Host]:
        return [own.to_host(Evaluator(own, own.tables.from_arrow(rows)).columns(node)[0]) for own in (backend, CPU)]

    wrong = []
    for name, count in (FUNCTIONS | {"positive": 1} | dict.fromkeys(sorted(BITWISE), 2)).items():
        node, rows = Apply(name, tuple(map(Column, "aba"[:count]))), whole if name in BITWISE else table
        (ours, theirs), (steps, wanted) = both(node, rows), both(Apply("floor", (node,)), rows)
        tolerance = 1e-14 * (name in INEXACT)
        if not (
            np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True)
            and np.array_equal(steps, wanted, equal_nan=True)
        ):
            wrong.append(name)
    return wrong
