"""Writes a fit's effects as Parquet from where they lie, so that no process holds all the levels of the largest."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd
import pyarrow as pa

from hdfe_dask.absorb.effects import Recovery
from hdfe_dask.absorb.normalisation import Connections, Levels, Normalisation
from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.formula.parse import Effect
from hdfe_dask.results.fixef import as_frame
from hdfe_dask.sources.base import Source
from hdfe_dask.sources.files import require_apart
from hdfe_dask.writing import collect_parts, local_target, whole_folder

Write = Callable[[Within, Host], dict[str, list[str]]]

_FILE_LEVELS = 2_000_000


def write_effects(
    path: str | os.PathLike[str], source: Source, again: Callable[[Write], dict[str, list[str]]]
) -> dict[str, Any]:
    """A lazy table for each effect. ``again`` calls its argument on the fit's columns and their combination."""
    import dask.dataframe as dd

    require_apart(source, target := local_target(path))
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise DataError(f"{target} exists already. Choose a new path, or remove it first.")
    with whole_folder(target) as draft:
        written, folders, final = again(partial(_write, draft)), dict[str, Path](), dict[str, Path]()
        for label, names in written.items():
            folders[label] = _folder_name(label, folders)
            final |= {name: folders[label] / f"part-{number:05}.parquet" for number, name in enumerate(names)}
        collect_parts(draft, target, final)
    return {label: dd.from_map(pd.read_parquet, sorted((target / own).iterdir())) for label, own in folders.items()}


def _folder_name(label: str, taken: dict[str, Path]) -> Path:
    """It must be one name, and differ from the others on a disk that ignores case."""
    name = "".join(own if own.isalnum() or own in "_-^" else quote(own, safe="").replace(".", "%2E") for own in label)[
        :100
    ]
    return Path(f"{name}-{len(taken)}" if name.lower() in {str(own).lower() for own in taken.values()} else name)


def _write(folder: Path, within: Within, combination: Host) -> dict[str, list[str]]:
    panel, engine, home = within.panel, within.panel.engine, within.panel.space.home
    steps, effects, schema = Recovery(within, combination), panel.model.effects, panel.source.bound.encoder.schema
    local = next((at for at, effect in enumerate(effects) if effect.key == panel.local), None)
    with engine.tracker.stage("effects", steps=4):
        task, *inputs = panel.on_shards(steps.task)
        forests, pieces = engine.expand("effects", lambda *items: [task(*items)[::-1]], *inputs)
        connections = home.make(
            "connections",
            partial(Connections.of, len(steps.linked), panel.crossing_levels),
            home.gather("forests", lambda own: own, forests),
        )
        crossing, place = list(map(steps.crossing, effects)), steps.linked.index(local) if local in steps.linked else -1
        firsts = home.gather(
            "first-levels",
            lambda own, known: [known.firsts(place, part) for part in own],
            pieces,
            home.beside(connections, pieces),
        )
        rule = home.make(
            "normalisation", partial(_rule, steps.linked, steps.constant, local), connections, firsts, *crossing
        )
        written = {}
        for at, effect in enumerate(effects):
            store = partial(_store, folder, at, effect, schema)
            written[effect.label] = home.ask("write", store, crossing[at], rule)
            if at == local:
                written[effect.label] += engine.reduce("write", store, pieces, home.beside(rule, pieces))
    return written


def _rule(
    linked: list[int],
    constant: Host,
    local: int | None,
    connections: Connections,
    firsts: list[Levels],
    *crossing: list[Levels],
) -> Normalisation:
    levels = [Levels.merge([*firsts, *own]) if at == local else own[0] for at, own in enumerate(crossing)]
    return Normalisation.of(linked, constant, connections, levels)


def _store(
    folder: Path, at: int, effect: Effect, schema: pa.Schema, parts: Sequence[Levels], rule: Normalisation
) -> list[str]:
    names = []
    for levels in (Levels.merge([own]) for own in parts if len(own.keys)):
        frame = as_frame(rule.applied(at, effect, schema, levels), has_components=rule.numbers is not None)
        for start in range(0, len(frame), _FILE_LEVELS):
            names.append(f"{uuid.uuid4().hex}.parquet")
            try:
                frame.iloc[start : start + _FILE_LEVELS].to_parquet(folder / names[-1], index=False)
            except OSError as error:
                raise DataError(
                    f"Cannot write the effects ({error}). Choose a path with room, which every worker can see."
                ) from error
    return names
