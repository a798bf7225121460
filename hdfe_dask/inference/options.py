"""The choice of variance, and of its small-sample corrections."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from hdfe_dask.backend import Key
from hdfe_dask.errors import FormulaError, require_choice, suggest
from hdfe_dask.formula.parse import Effect, parse_effects
from hdfe_dask.keywords import checked

CLUSTERED = ("CRV1", "CR2", "CRV3")

_PLAIN = {"hc1": "hetero"} | {kind.lower(): kind for kind in ("iid", "hetero", "HC2", "HC3", "NW", "DK", "conley")}
_KEYWORDS = {
    **dict.fromkeys(["NW", "DK"], ("time_id", "panel_id", "lag")),
    **dict.fromkeys(["HC2", "HC3"], ("draws", "seed")),
    "conley": ("lat", "lon", "cutoff", "distance"),
}


@dataclass(frozen=True)
class Corrections:
    """What `ssc` returns."""

    k_adj: bool
    k_fixef: str
    G_adj: bool
    G_df: str


@checked()
def ssc(k_adj: bool = True, k_fixef: str = "nonnested", G_adj: bool = True, G_df: str = "min") -> Corrections:
    """Small-sample corrections, with fixest's names and defaults.

    Args:
        k_adj: multiply by (N − 1)/(N − K), or for ``"hetero"`` by N/(N − K).
        k_fixef: which fixed effects count in K: ``"nonnested"`` (those not nested in a cluster),
            ``"full"`` or ``"none"``.
        G_adj: multiply a clustered variance by G/(G − 1).
        G_df: with several dimensions, ``"min"`` takes the smallest G for every term, and
            ``"conventional"`` each term's own.
    """
    require_choice("k_fixef", k_fixef, ["nonnested", "full", "none"])
    require_choice("G_df", G_df, ["min", "conventional"])
    if k_adj not in (True, False) or G_adj not in (True, False):
        raise FormulaError("k_adj and G_adj must each be True or False.")
    return Corrections(bool(k_adj), k_fixef, bool(G_adj), G_df)


@dataclass(frozen=True)
class Serial:
    """For NW and DK. Without a ``unit`` the rows are one series, or are added up by time."""

    time: Effect
    unit: Effect | None
    lag: int | None

    @staticmethod
    def parse(kind: str, given: Mapping[str, Any], panel_id: tuple[str, str] | None) -> Serial:
        unit, time = given.get("panel_id", panel_id and panel_id[0]), given.get("time_id", panel_id and panel_id[1])
        if time is None:
            raise FormulaError(
                f"{kind} errors need the column of time. Pass vcov_kwargs={{'time_id': 'year'}} (--time-id year)."
            )
        units = None if unit is None or kind == "DK" else _one_key("panel_id", unit, "panel_id" in given)
        return Serial(_one_key("time_id", time), units, _whole("lag", given.get("lag"), 0))

    @property
    def keys(self) -> list[Key]:
        return [own.key for own in (self.time, self.unit) if own]

    def to_dict(self) -> dict[str, Any]:
        return {"time_id": self.time.written, "panel_id": self.unit and self.unit.written, "lag": self.lag}


@dataclass(frozen=True)
class Spatial:
    """For Conley's errors. ``cutoff`` is in kilometres."""

    lat: Effect
    lon: Effect
    cutoff: float
    distance: str

    @staticmethod
    def parse(given: Mapping[str, Any]) -> Spatial:
        if absent := [name for name in ("lat", "lon", "cutoff") if given.get(name) is None]:
            raise FormulaError(
                f"Conley errors need {' and '.join(absent)}. Pass vcov_kwargs={{'lat': 'latitude', 'lon': 'longitude', "
                "'cutoff': 100}, with the cutoff in kilometres (--lat, --lon, --cutoff)."
            )
        lat, lon, cutoff = _one_key("lat", given["lat"]), _one_key("lon", given["lon"]), given["cutoff"]
        if lat.key == lon.key:
            raise FormulaError(f"lat and lon are both {lat.label!r}. Name two columns.")
        if isinstance(cutoff, bool) or not isinstance(cutoff, Real) or not 0 < float(cutoff) < math.inf:
            raise FormulaError(f"cutoff={cutoff!r} must be a positive number of kilometres.")
        require_choice("distance", distance := given.get("distance", "triangular"), ["triangular", "spherical"])
        return Spatial(lat, lon, float(cutoff), distance)

    @property
    def keys(self) -> list[Key]:
        return [tuple(sorted(self.lat.key + self.lon.key))]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"lat": self.lat.written, "lon": self.lon.written}


@dataclass(frozen=True)
class Probing:
    """For HC2 and HC3. With ``draws``, the leverages are random even where exact ones are affordable."""

    draws: int | None = None
    seed: int = 0

    @property
    def keys(self) -> list[Key]:
        return []

    def to_dict(self) -> dict[str, Any]:
        return vars(self).copy()


@dataclass(frozen=True)
class Vcov:
    kind: str
    clusters: tuple[Effect, ...]
    corrections: Corrections
    details: Serial | Spatial | Probing | None = None

    @staticmethod
    def parse(vcov: Any, corrections: Any, keywords: Any = None, panel_id: tuple[str, str] | None = None) -> Vcov:
        """From the arguments ``vcov``, ``ssc`` and ``vcov_kwargs``. The ``panel_id`` gives defaults for the last."""
        if not isinstance(corrections, (Corrections, type(None))):
            raise FormulaError("ssc must be made by hdfe_dask.ssc(), as in ssc=hdfe_dask.ssc(k_adj=False).")
        clusters: tuple[Effect, ...] = ()
        if isinstance(vcov, str) and vcov.lower() in _PLAIN:
            kind = _PLAIN[vcov.lower()]
        elif isinstance(vcov, Mapping) and len(vcov) == 1 and next(iter(vcov)) in CLUSTERED:
            ((kind, text),) = vcov.items()
            clusters = parse_effects(text if isinstance(text, str) else repr(text), "cluster")
            if kind != "CRV1" and len(clusters) > 1:
                raise FormulaError(
                    f"{kind} clusters in one dimension, and {text!r} has {len(clusters)}. Use CRV1 for several."
                )
        else:
            raise FormulaError(
                f"vcov={vcov!r} is not known. Pass 'iid', 'hetero', 'HC2', 'HC3', 'NW', 'DK', 'conley', "
                "{'CRV1': 'firm'}, {'CR2': 'firm'} or {'CRV3': 'firm'}."
            )
        return Vcov(
            kind, clusters, corrections or ssc(), _details(kind, {} if keywords is None else keywords, panel_id)
        )

    def to_dict(self) -> dict[str, Any]:
        clusters = " + ".join(cluster.written for cluster in self.clusters)
        details = {} if self.details is None else {"vcov_kwargs": self.details.to_dict()}
        return {"vcov": {self.kind: clusters} if clusters else self.kind, "ssc": vars(self.corrections), **details}

    def as_in(self, description: Mapping[str, Any]) -> Vcov:
        """With the lag that a fit's variance has chosen."""
        own = self.details
        return replace(self, details=replace(own, lag=description["lag"])) if isinstance(own, Serial) else self

    @property
    def keys(self) -> list[Key]:
        """All that shards must be able to group by."""
        return [*self.terms, *(self.details.keys if self.details else ())]

    @property
    def subject(self) -> str:
        """For a sentence on the columns that it reads."""
        return (
            "The coordinates are"
            if self.coordinates
            else "The units or times are"
            if self.details
            else "The clusters are"
        )

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.details.keys[0] if isinstance(self.details, Spatial) else ()

    @property
    def terms(self) -> dict[Key, int]:
        """The clusters and their intersections, each with its multiple by inclusion and exclusion."""
        signs: Counter[Key] = Counter()
        for count in range(1, len(self.clusters) + 1):
            for chosen in itertools.combinations(self.clusters, count):
                signs[tuple(sorted({name for cluster in chosen for name in cluster.key}))] += (-1) ** (count + 1)
        own = {cluster.key for cluster in self.clusters}
        return {key: sign for key, sign in signs.items() if sign or key in own}


def _details(kind: str, given: Any, panel_id: tuple[str, str] | None) -> Serial | Spatial | Probing | None:
    if not isinstance(given, Mapping):
        raise FormulaError("vcov_kwargs must be a dict, such as {'time_id': 'year', 'lag': 2}.")
    known = _KEYWORDS.get(kind, ())
    for name in (name for name in given if name not in known):
        owners = " or ".join(repr(own) for own, names in _KEYWORDS.items() if name in names)
        cure = f"It goes with vcov={owners}." if owners else suggest(str(name), known) if known else "Leave it out."
        raise FormulaError(f"{kind} errors take no {name!r} in vcov_kwargs. {cure}")
    if kind in ("HC2", "HC3"):
        return Probing(_whole("draws", given.get("draws"), 20), _whole("seed", given.get("seed"), 0) or 0)
    return Spatial.parse(given) if kind == "conley" else Serial.parse(kind, given, panel_id) if known else None


def _one_key(option: str, text: Any, may_combine: bool = False) -> Effect:
    """A column, whatever its name, or an expression that a source computes."""
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(f"{option}={text!r} in vcov_kwargs must name one column.")
    with suppress(FormulaError):
        if may_combine and len(found := parse_effects(text, option)) == 1:
            return found[0]
    name = text[1:-1] if re.fullmatch("`[^`]*`", text) else text
    return Effect(name, (name,))


def _whole(option: str, value: Any, least: int) -> int | None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**31
    ):
        raise FormulaError(f"{option}={value!r} in vcov_kwargs must be a whole number, and at least {least}.")
    return None if value is None else int(value)
