"""The keywords of the estimators, for the overloads that tell a type checker whether one fit comes back or several.

It cannot see ``sw`` or several outcomes inside a formula. Typed code puts such a formula in a list.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

from hdfe_dask.inference.options import Corrections

Formulas: TypeAlias = list[str] | tuple[str, ...]
Variance: TypeAlias = str | dict[str, str]
Keywords: TypeAlias = Mapping[str, Any] | None


class Common(TypedDict, total=False):
    weights: str | None
    weights_type: str
    ssc: Corrections | None
    collin_tol: float
    subset: str | None
    panel_id: Sequence[str] | str | None
    time_step: str | float | None
    context: Mapping[str, Any] | int | None
    client: Any
    device: str | None
    memory_limit: str | int | None
    precision: str | None
    progress: Any


class Linear(Common, total=False):
    vcov_kwargs: Keywords
    fixef_rm: str
    fixef_tol: float
    fixef_maxiter: int


class Iterated(Common, total=False):
    offset: str | None
    iwls_tol: float
    iwls_maxiter: int
    checkpoint: str | os.PathLike[str] | None


class Count(Linear, Iterated, total=False):
    pass


class Glm(Count, total=False):
    information: str


class Conditional(Iterated, total=False):
    method: str
