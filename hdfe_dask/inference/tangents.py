"""The derivatives of a formula's expressions by one of their parts. A step or a comparison counts as flat."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hdfe_dask.backend import Array, Backend
from hdfe_dask.formula import bases
from hdfe_dask.formula.evaluate import Recomputer
from hdfe_dask.formula.nodes import BITWISE, STEPS, TESTS, WRAPPERS, Apply, Basis, Exact, Node, children, leaves
from hdfe_dask.likelihood.jets import Jet

_FLAT = TESTS | BITWISE | STEPS | {"convert"}


def parts(node: Node) -> Iterator[Node]:
    """Those that its stored value can be computed anew from."""
    yield node
    for child in () if isinstance(node, Exact) else children(node):
        yield from parts(child)


def sloped(node: Node) -> set[Node]:
    """The `leaves` that it is not flat in."""
    if not isinstance(node, (Apply, Basis)):
        return set(leaves(node))
    moving = () if node.function in _FLAT else children(node)[node.function == "where" :]
    return {leaf for child in moving for leaf in sloped(child)}


def tangents(backend: Backend, known: Mapping[Node, Array], by: Node, node: Node) -> list[Array]:
    """(n,) for each column of ``node``, given the values of its leaves."""
    xp, size = backend.xp, len(known[leaves(by)[0]])
    values = Recomputer(backend, known, size)

    def jet(part: Node) -> Jet:
        if part == by:
            return Jet(backend, values.columns(by)[0], 1.0, 0.0)
        if not isinstance(part, Apply) or part.function in _FLAT or by not in parts(part):
            return Jet(backend, values.columns(part)[0])
        arguments = list(map(jet, part.arguments))
        if part.function in WRAPPERS:
            return arguments[0]
        if part.function in ("remainder", "mod"):
            found: Jet = arguments[0] - arguments[1] * jet(Apply("floor_divide", part.arguments))
        else:
            found = getattr(np, part.function)(*arguments)
        return found

    with np.errstate(all="ignore"):
        x, slope, _ = jet(node.argument if isinstance(node, Basis) else node).parts()
    if not isinstance(node, Basis):
        return [slope + xp.zeros(size)]
    options = dict(node.options)
    if options.get("raw"):
        return [slope * power * x ** (power - 1) for power in range(1, options["degree"] + 1)]
    # A basis is a smooth piecewise polynomial of known scale, so a central difference is good to ten digits.
    if node.function == "poly":
        step = 1e-5 * (options["norms"][1] / options["norms"][0]) ** 0.5
        low, high = x - step, x + step
    else:
        least, most = options["lower_bound"], options["upper_bound"]
        step = 1e-6 * np.diff(np.unique([least, most, *options.get("knots", ())])).min()
        low, high = (xp.where((end < least) != (x < least), x, end) for end in (x - step, x + step))
        low, high = (xp.where((end > most) != (x > most), x, end) for end in (low, high))
    ends = (bases.evaluate(backend, node.function, end, options) for end in (low, high))
    return [slope * (above - below) / (high - low) for below, above in zip(*ends, strict=True)]
