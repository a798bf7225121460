"""The best subset of each size by least squares, and the size that predicts held-out rows best."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError, FormulaError, require_column, suggest
from hdfe_dask.estimators.linear.fit import fit_panel
from hdfe_dask.estimators.selection.folds import FOLD, Folds, Split, random_folds
from hdfe_dask.estimators.selection.leaps import best_subsets
from hdfe_dask.fitting.collinearity import Basis, project_and_choose
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.options import Keywords
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.formula.compile import Coding, Variable
from hdfe_dask.formula.context import Constants
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.parse import Formula, Term, parse_formula, split
from hdfe_dask.formula.products import products_by_term
from hdfe_dask.inference.options import Vcov
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.resampling.seeds import chosen_seed, whole_number
from hdfe_dask.results.selection import Selection
from hdfe_dask.sources.numbered import WithColumn

MOST_CANDIDATES = 100

_HOLDOUT = 0.2


@checked(*ROWS, *WHERE)
def best_subset(
    fml: str,
    data: Any,
    *,
    holdout: float | str = _HOLDOUT,
    folds: int | None = None,
    keep: str | Sequence[str] = (),
    max_size: int | None = None,
    weights: str | None = None,
    seed: int | None = None,
    vcov: str | dict[str, str] = "iid",
    vcov_kwargs: Keywords = None,
    **where: Any,
) -> Selection:
    """Choose among the formula's terms. Its fixed effects, or its intercept, are in every model.

    Args:
        holdout: the share of the rows to test on, or the name of a 0/1 column that marks them.
        folds: if given, every row is tested on once, in so many folds.
        keep: terms that are in every model. They count in its size.
        max_size: the most terms that a model may have.
        vcov: for the chosen model, which is fitted on all rows; and ``vcov_kwargs`` as in `feols`.
        where: ``subset`` and the other keywords of `feols` that say which rows are used, and where it runs.
    """
    require_column(weights=weights)
    given = Given.of(data, [fml, weights, vcov, vcov_kwargs], **where)
    formula, kept = parse_formula(fml, given.scope.constants), [keep] if isinstance(keep, str) else list(keep)
    formula.refuse_staggered("best_subset")
    search = _Search.of(formula, kept, max_size, given.scope.constants)
    is_marked, count = isinstance(holdout, str), None if folds is None else whole_number("folds", folds, 2, 100)
    if (is_marked and count) or not (is_marked or (isinstance(holdout, Real) and 0 < holdout < 1)):
        raise FormulaError("holdout must be a share between 0 and 1, or without folds the name of a 0/1 column.")
    if count and holdout != _HOLDOUT:
        raise FormulaError("With folds, every row is held out once. Give holdout or folds, and not both.")
    drawn, limits = None if is_marked else chosen_seed(seed), Tolerances("none", 1e-8, 10_000, 1e-9)
    plain = Recipe.of(
        given, Model((formula,), weights), Vcov.parse(vcov, None, vcov_kwargs, given.scope.panel_id), limits
    )
    column = str(holdout) if is_marked else f"{FOLD} {drawn} {count} {holdout}"
    recipe = plain.with_model(carried=(Variable(FOLD, Column(column), Coding()),))
    if drawn is not None:
        draw = partial(random_folds, drawn, count, float(holdout))
        recipe = replace(recipe, extend=partial(WithColumn, name=column, function=draw))
    chosen = plain.with_model(required=(column,) * is_marked, candidates=fml, constants=given.scope.constants)
    return recipe.run(partial(search.run, chosen, count, drawn))


@dataclass(frozen=True)
class _Search:
    formula: Formula
    names: list[str]
    keep: list[int]
    most: int
    constants: Constants

    @staticmethod
    def of(formula: Formula, keep: list[str], max_size: int | None, constants: Constants) -> _Search:
        names = list(map(_name, formula.terms))
        if not names or formula.endogenous or formula.slopes:
            raise FormulaError(
                "best_subset needs candidates, and takes no instruments or slopes: write 'y ~ a + b | firm'."
            )
        wanted = list(dict.fromkeys(name if name in names else _respelt(name, constants) for name in keep))
        for name in (name for name in wanted if name not in names):
            raise FormulaError(f"keep names {name!r}, which is not a term of the formula. {suggest(name, names)}")
        if max_size is None and len(names) - len(wanted) > MOST_CANDIDATES:
            raise FormulaError(
                f"There are {len(names) - len(wanted)} candidates, and a search of all sizes takes at most "
                f"{MOST_CANDIDATES}. "
                "Bound it with max_size, or remove some."
            )
        most = len(names) if max_size is None else whole_number("max_size", max_size, max(len(wanted), 1))
        return _Search(formula, names, list(map(names.index, wanted)), min(most, len(names)), constants)

    def run(self, recipe: Recipe, folds: int | None, seed: int | None, runtime: Runtime, panel: Panel) -> Selection:
        limits, stage = recipe.tolerances, panel.engine.tracker.stage
        self._require_own_codings(panel)
        with stage("absorb", steps=5):
            (basis,), _ = project_and_choose(panel, limits)
            columns = [*basis.roles.exogenous, basis.roles.outcome]
            folded = Folds(basis.within, columns, (limits.fixef_tol, limits.fixef_maxiter))
            found = list(folded.splits(_held_out(panel, folds), partial(self._blind, basis)))
        with stage("search"):
            paths = [self._path(basis, split) for split in found]
            whole = basis.moments.triangle(columns)
            rss, _, subsets, lost = (
                paths[0] if folds is None else self._path(basis, Split(whole, whole, panel.sample.rows, 0))
            )
        press = {size: sum(path[1][size] for path in paths) for size in rss if all(size in path[1] for path in paths)}
        chosen = subsets[min(press, key=press.__getitem__)]
        notes = [
            f"Dropped, because they are absorbed, or collinear with the terms before them: {', '.join(lost)}."
        ] * bool(lost)
        if unseen := sum(split.unseen for split in found):
            notes.append(
                f"{unseen:,} held-out rows are not tested on, because the training rows do not identify their effects "
                "or their level of a factor."
            )
        named = {size: tuple(self.names[at] for at in terms) for size, terms in subsets.items()}
        tested = sum(split.test_rows for split in found)
        fit = self._fit(recipe, runtime, panel, chosen)
        return Selection(self.formula.text, fit, folds, seed, tested, tuple(lost), rss, press, named, tuple(notes))

    def _path(
        self, basis: Basis, split: Split
    ) -> tuple[dict[int, float], dict[int, float], dict[int, list[int]], list[str]]:
        """By size the training RSS, the PRESS and the terms; and the columns that the training rows cannot identify."""
        panel = basis.within.panel
        places, first = self._usable(basis, split.train), int(panel.model.has_constant)
        terms = [at for at, own in enumerate(places) if own]
        if not terms:
            raise DataError("Every candidate is constant, or absorbed by the fixed effects. Add one that varies.")
        factor = CPU.kernels.triangle(split.train, None)[first:] if first else split.train
        keep = [terms.index(at) for at in self.keep if at in terms]
        best = best_subsets(panel.engine, factor, [places[at] for at in terms], keep, min(self.most, len(terms)))
        rss, press, subsets = {}, {}, {}
        for size in (size for size in range(1, len(best.rss)) if np.isfinite(best.rss[size])):
            subsets[size] = [terms[at] for at in np.flatnonzero(best.chosen[size])]
            used = [*range(first), *(at for term in subsets[size] for at in places[term])]
            scale = np.linalg.norm(split.train[:, used], axis=0)
            beta = np.linalg.lstsq(split.train[:, used] / scale, split.train[:, -1])[0] / scale
            rss[size], press[size] = (
                float(((r[:, -1] - r[:, used] @ beta) ** 2).sum()) for r in (split.train, split.test)
            )
        return rss, press, subsets, [name for name, own in zip(self.names, places, strict=True) if not own]

    def _usable(self, basis: Basis, factor: Host) -> list[list[int]]:
        """Each term's columns of the factor. One that overlaps those before it gets none: a part is another term."""
        columns, places = list(basis.roles.exogenous), [list[int]() for _ in self.names]
        least = (1e-9 * basis.moments.spread + 10 * basis.moments.floor)[columns]
        always = accepted = list(range(basis.within.panel.model.has_constant))
        for at in dict.fromkeys([*self.keep, *range(len(self.names))]):
            own = _independent(factor, [*always, *map(columns.index, basis.roles.terms[at])], least)[len(always) :]
            if len(_independent(factor, accepted + own, least)) == len(accepted + own):
                places[at], accepted = own, accepted + own
        return places

    def _blind(self, basis: Basis, split: Split) -> Host:
        """(columns, m) combinations of the usable terms that are zero in the training rows, but not in the others.

        A level that occurs only in held-out rows gives one. Each is in units of its column's typical size.
        """
        columns, places = list(basis.roles.exogenous), self._usable(basis, split.train)
        used = [*range(basis.within.panel.model.has_constant), *(at for own in places for at in own)]
        whole = (columns.index(at) for term, own in zip(basis.roles.terms, places, strict=True) if own for at in term)
        lost, scale = [at for at in whole if at not in used], np.linalg.norm(split.train[:, used], axis=0)
        blind, spread = np.eye(len(columns) + 1)[:, lost], basis.moments.spread[columns][lost]
        blind[used] = -np.linalg.lstsq(split.train[:, used] / scale, split.train[:, lost])[0] / scale[:, None]
        matters = np.linalg.norm(split.test @ blind, axis=0) > 1e-6 * spread + 10 * basis.moments.floor[columns][lost]
        found: Host = blind[:, matters] * basis.moments.weight**0.5 / spread[matters]
        return found

    def _require_own_codings(self, panel: Panel) -> None:
        """A factor loses its base level in an interaction only while the main effect is there."""
        encoder, kept = panel.source.bound.encoder, [self.formula.terms[at] for at in self.keep]
        for name, term, products in zip(
            self.names, self.formula.terms, products_by_term(encoder, self.formula), strict=True
        ):
            alone = replace(self.formula, terms=tuple(own for own in self.formula.terms if own == term or own in kept))
            if products != products_by_term(encoder, alone)[alone.terms.index(term)]:
                raise FormulaError(
                    f"The columns of {name!r} depend on which other terms are in the model. List those in "
                    "keep, or store the term as a column of its own."
                )

    def _fit(self, recipe: Recipe, runtime: Runtime, panel: Panel, chosen: list[int]) -> Any:
        """The chosen terms, with the columns that they had in the search, on the shards that are held."""
        (roles,), terms = panel.design.roles, tuple(self.formula.terms[at] for at in chosen)
        left, *rest = split(self.formula.text, "|")
        spellings = _spellings(split(left, "~")[1], self.constants)
        written = ["0"] * (not self.formula.intercept) + [
            spellings.get(term) or _name(term, quoted=True) for term in terms
        ]
        formula = replace(
            self.formula, text=" | ".join([f"{split(left, '~')[0]} ~ {' + '.join(written)}", *rest]), terms=terms
        )
        dropped = {column for at, own in enumerate(roles.terms) if at not in chosen for column in own}
        roles = replace(roles, exogenous=tuple(at for at in roles.exogenous if at not in dropped))
        narrow = replace(
            panel, model=replace(panel.model, formulas=(formula,)), design=replace(panel.design, roles=(roles,))
        )
        return fit_panel(recipe, runtime, narrow)[0]


def _name(term: Term, quoted: bool = False) -> str:
    variables = term.variables[:1] if term.variables[0].coding and term.variables[0].coding.prefix else term.variables
    return ":".join(
        f"`{v.name}`" if quoted and v.bare and not v.name.isidentifier() and v.node == Column(v.name) else v.name
        for v in variables
    )


def _respelt(text: str, constants: Constants) -> str:
    """The name of a term that is written as in a formula."""
    return next(map(_name, _spellings(text, constants)), text) if len(split(text, "+")) == 1 else text


def _spellings(side: str, constants: Constants) -> dict[Term, str]:
    """The terms that are written out one by one, with their text."""
    found = {}
    for text in split(side, "+"):
        with contextlib.suppress(FormulaError, ValueError):
            (term,) = parse_formula(f"`\t` ~ {text}", constants).terms
            found[term] = text
    return found


def _held_out(panel: Panel, folds: int | None) -> list[int]:
    """The codes of the folds to test on."""
    values, present = panel.source.factor_keys[FOLD][0].to_pylist(), panel.factor_rows[FOLD]
    if folds is None and (odd := [value for value in values if value not in (0, 1)]):
        raise DataError(
            f"The holdout column holds {odd[0]!r}. Mark the test rows with the number 1 and the others with 0."
        )
    if present.sum() < (folds or 2):
        raise DataError("The test set, the training set or a fold is empty. Change holdout or folds, or use more rows.")
    return [code for code, value in enumerate(values) if folds or value]


def _independent(factor: Host, columns: list[int], least: Host) -> list[int]:
    """The columns of which those before them leave more than their entry of ``least``."""
    kept = list(columns)
    while kept and len(
        weak := np.flatnonzero(np.abs(np.diag(CPU.kernels.triangle(factor[:, kept], None))) <= least[kept])
    ):
        del kept[weak[0]]
    return kept
