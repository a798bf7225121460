"""The best subset of each size, from a triangular factor. Rounds of tasks share out the nodes that are still open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.reduce.engine import Engine

FREE, FIXED, DROPPED = 0, 1, 2

_FIRST_BUDGET, _BUDGET = 2_000_000, 200_000_000
"""The work of a task, in entries of matrices visited. The larger takes under a second, so a search can be stopped."""


@dataclass(frozen=True)
class Best:
    """By size, the least RSS (infinite if there is no such subset) and (sizes, terms) which terms give it."""

    rss: Host
    chosen: Host

    @staticmethod
    def merge(parts: list[Best]) -> Best:
        rss, sizes = np.array([part.rss for part in parts]), np.arange(len(parts[0].rss))
        return Best(rss.min(axis=0), np.array([part.chosen for part in parts])[rss.argmin(axis=0), sizes])


@dataclass(frozen=True)
class _Tree:
    """``factor`` is the R of the terms' columns, strongest term first, and the outcome."""

    factor: Host
    widths: Host
    eigenvalue: float

    def explore(self, best: Best, budget: int, nodes: list[Host]) -> tuple[Best, list[Host]]:
        best, nodes, slack = (
            Best(best.rss.copy(), best.chosen.copy()),
            list(nodes),
            1e-28 * (self.factor[:, -1] ** 2).sum(),
        )
        while nodes and budget > 0:
            node = nodes.pop()
            fixed, free = (np.flatnonzero(node.repeat(self.widths) == state) for state in (FIXED, FREE))
            own = CPU.kernels.triangle(self.factor[:, np.r_[fixed, free, -1]], None)[len(fixed) :, len(fixed) :].copy()
            left, spent = CPU.subsets.search(
                own, node, self.widths, self.eigenvalue, slack, budget, best.rss, best.chosen
            )
            nodes, budget = [*nodes, *left], budget - spent - 10 * self.factor.size
        return best, nodes


def best_subsets(engine: Engine, factor: Host, terms: Sequence[Sequence[int]], keep: Sequence[int], most: int) -> Best:
    """``factor`` has full rank apart from its last column, the outcome. ``terms`` lists each term's columns."""
    tree, order = _rooted(factor, terms)
    best = Best(np.full(most + 1, np.inf), np.zeros((most + 1, len(terms)), bool))
    nodes, budget = [np.isin(order, keep).astype(np.uint8)], _FIRST_BUDGET
    while nodes:
        count = min(len(nodes), 2 * engine.capacity.threads)
        shares = engine.hold([nodes[at::count] for at in range(count)])
        engine.tracker.portion(
            int(1000 * (1 - sum(0.5 ** np.count_nonzero(node[~np.isin(order, keep)]) for node in nodes))), 1000
        )
        best, nodes = engine.reduce("leaps", partial(tree.explore, best, budget), shares)
        nodes, budget = sorted(nodes, key=np.count_nonzero), min(4 * budget, _BUDGET)
        engine.release(shares)
    return Best(best.rss, best.chosen[:, np.argsort(order)])


def _rooted(factor: Host, terms: Sequence[Sequence[int]]) -> tuple[_Tree, Host]:
    """Each term is recoded so that its block of (X′X)⁻¹ is the identity. Its ‖b‖² is then the cost of dropping it."""
    columns, widths = [at for term in terms for at in term], np.array(list(map(len, terms)))
    triangle = CPU.kernels.triangle(factor[:, [*columns, -1]], None)
    triangle = np.vstack([triangle, np.zeros((triangle.shape[1] - len(triangle), triangle.shape[1]))])
    inverse, places = (
        solve_triangular(triangle[:-1, :-1], np.eye(len(columns))),
        np.split(np.arange(len(columns)), np.cumsum(widths)[:-1]),
    )
    bases, scales = zip(*(np.linalg.qr(inverse[own].T) for own in places), strict=True)
    order = np.argsort([-np.linalg.norm(basis.T @ triangle[:-1, -1]) for basis in bases], kind="stable")
    recoded = np.c_[
        (triangle[:, :-1] @ block_diag(*scales).T)[:, np.concatenate([places[at] for at in order])], triangle[:, -1]
    ]
    return _Tree(
        CPU.kernels.triangle(recoded, None), widths[order], float(np.linalg.norm(np.hstack(bases), 2) ** 2)
    ), order
