"""How a fit with no fixed effects codes its variables, in JSON's types, so that it can predict without its data."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.fitting.rowwise import RowModel
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.context import decoded, encoded, frozen
from hdfe_dask.formula.design import build_design
from hdfe_dask.formula.encoder import Encoder
from hdfe_dask.formula.levels import Levels
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Apply, Basis, Constant, Exact, Node, Whole, children, inputs
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.typed import Columns
from hdfe_dask.partitioning.panel import Panel


def coding_of(panel: Panel) -> dict[str, Any] | None:
    """None where a prediction needs more: effects, separated rows, or what a computed column took from all rows."""
    bound = panel.source.bound
    encoder, scan = bound.encoder, bound.scan
    if panel.model.effects or panel.design.adoption or panel.sample.dropped.get("separated"):
        return None
    used = {own for formula in panel.model.formulas for own in formula.variables if own != formula.outcome}
    variables = [own.variable for own in (*encoder.numeric, *encoder.factors) if own.variable in used]  # type: ignore[attr-defined]
    names, factors = {name for own in variables for name in inputs(own.node)}, {}
    if scan.settled and names & scan.meanings.keys():
        return None
    for factor in (own for own in encoder.factors if own.variable in used):
        keys, name = panel.source.factor_keys[factor.variable.name], factor.variable.name
        factors[name] = [_as_text(keys), bound.levels(factor, keys, panel.factor_rows[name]).position.tolist()]
    return {
        "schema": _as_text(pa.schema([own for own in encoder.schema if own.name in names]).empty_table()),
        "categorical": sorted(scan.categorical & names),
        "factors": factors,
        "learned": {own.name: encoded(frozen(found)) for own in variables if (found := encoder.learned.get(own.name))},
    }


def from_coefficients(
    coding: Mapping[str, Any], formula: Formula, names: Sequence[str], values: Host
) -> RowModel | None:
    """The index of new rows. None if a term needs the order of some categories, which is not kept."""
    formula = replace(formula, outcome=Variable("\0outcome", Constant(0.0)))
    columns = Columns(_as_table(coding["schema"]).schema, str, _unknown)
    try:
        encoder = Encoder.bind(Model((formula,)), columns, frozenset(coding["categorical"]), "float64")
    except DataError:
        return None
    encoder = encoder.settled(lambda node, name: _taught(node, iter(decoded(coding["learned"].get(name, [])))))
    levels, factors = {}, {}
    for factor in encoder.factors:
        text, places = coding["factors"][name := factor.variable.name]
        keys, position = _as_table(text), np.array(places)
        ordered = keys[0].take(np.argsort(position)[np.count_nonzero(position < 0) :])
        levels[name], factors[name] = (
            Levels(factor.spelling.values(ordered), position, factor.spelling, ordered),
            (keys, position >= 0),
        )
    design = build_design(encoder, [formula], levels, frozenset())
    (roles,), combination = design.roles, np.zeros((design.width, 1))
    combination[list(map(design.names.index, names)), 0] = -values
    combination[[roles.offset] if roles.offset is not None else []] = -1.0
    return RowModel(encoder, design, factors, combination, [], ["\0"], roles.outcome, {})


def _taught(node: Node, learned: Iterator[Any]) -> Node:
    """The inverse of `hdfe_dask.formula.nodes.learned_by`."""
    if isinstance(node, Whole):
        return Constant(next(learned))
    if isinstance(node, Basis):
        return Basis(node.function, options=next(learned), argument=_taught(node.argument, learned))
    parts = tuple(_taught(own, learned) for own in children(node))
    return (
        Apply(node.function, parts) if isinstance(node, Apply) else Exact(*parts) if isinstance(node, Exact) else node
    )


def _unknown(name: str) -> NoReturn:
    raise DataError(name)


def _as_text(table: pa.Table) -> str:
    with pa.ipc.new_stream(out := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return base64.b64encode(out.getvalue().to_pybytes()).decode()


def _as_table(text: str) -> pa.Table:
    table = pa.ipc.open_stream(base64.b64decode(text)).read_all()
    table.validate(full=True)
    return table
