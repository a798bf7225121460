"""A cluster's shuffle, as plain tasks. Parcels travel as they are, so that a GPU's go straight to another's."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from dask.task_spec import TaskRef

from hdfe_dask.reduce.work import Run, Runner, Work

_MOST_PAIRS = 4096
_MOST_FAN = 32


def addressed(runner: Runner, splits: Iterable[Iterable[Sequence[tuple[int, Any]]]]) -> Run:
    """The (destination, parcel) pairs of a run's items, from the batches of each."""
    return Run((to, runner.keep(parcel)) for batches in splits for batch in batches for to, parcel in batch)


def routed(work: Work, name: str, sources: Sequence[TaskRef], targets: Sequence[range]) -> list[list[TaskRef]]:
    """For each of the adjacent ranges of destinations, the tasks that have its parcels, in the sources' order.

    With many of both, parcels go by way of tasks that each collect from some sources for some targets. Each such stage
    moves them once more, but keeps the tasks from growing with the square of the runs.
    """
    if len(sources) * len(targets) <= _MOST_PAIRS or min(len(sources), len(targets)) < 3:
        return [[work.add(f"{name}-parcel", _within, own, to) for own in sources] for to in targets]
    fan, found = min(math.isqrt(len(targets) - 1) + 1, _MOST_FAN), []
    for some in _chunks(targets, -(-len(targets) // fan)):
        picked = [work.add(f"{name}-parcel", _within, own, range(some[0].start, some[-1].stop)) for own in sources]
        found += routed(work, name, [work.add(f"{name}-relay", _together, *own) for own in _chunks(picked, fan)], some)
    return found


def delivered(runner: Runner, gather: Callable[[list[Any]], tuple[Any, Any]], *mail: Run) -> Run:
    """The pair that ``gather`` makes for each destination that has parcels."""
    boxes, out = dict[int, list[Any]](), Run()
    for to, parcel in itertools.chain(*mail):
        boxes.setdefault(to, []).append(parcel)
    for to in sorted(boxes):
        parcels = list(map(runner.open, boxes[to]))
        with runner.backend.running():
            out.append(tuple(map(runner.keep, gather(parcels))))
    return out


def _chunks(items: Sequence[Any], size: int) -> Iterator[Sequence[Any]]:
    return (items[first : first + size] for first in range(0, len(items), size))


def _within(mail: Run, destinations: range) -> Run:
    return Run(entry for entry in mail if entry[0] in destinations)


def _together(*mail: Run) -> Run:
    return Run(itertools.chain(*mail))
