"""The choice of variance, and of its small-sample corrections."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hdfe_dask.backend import Key
from hdfe_dask.errors import FormulaError, require_choice
from hdfe_dask.formula.parse import Effect, parse_effects
from hdfe_dask.keywords import checked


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
class Vcov:
    kind: str
    clusters: tuple[Effect, ...]
    corrections: Corrections

    @staticmethod
    def parse(vcov: Any, corrections: Any) -> Vcov:
        if not isinstance(corrections, (Corrections, type(None))):
            raise FormulaError("ssc must be made by hdfe_dask.ssc(), as in ssc=hdfe_dask.ssc(k_adj=False).")
        corrections = corrections or ssc()
        if isinstance(vcov, str) and vcov in ("iid", "hetero", "HC1"):
            return Vcov("iid" if vcov == "iid" else "hetero", (), corrections)
        if isinstance(vcov, Mapping) and list(vcov) in (["CRV1"], ["CRV3"]):
            ((kind, text),) = vcov.items()
            clusters = parse_effects(text if isinstance(text, str) else repr(text), "cluster")
            if kind == "CRV3" and len(clusters) > 1:
                raise FormulaError(
                    f"CRV3 clusters in one dimension, and {text!r} has {len(clusters)}. Use CRV1 for several."
                )
            return Vcov(kind, clusters, corrections)
        raise FormulaError(
            f"vcov={vcov!r} is not known. Pass 'iid', 'hetero', {{'CRV1': 'firm'}} or {{'CRV3': 'firm'}}."
        )

    def to_dict(self) -> dict[str, Any]:
        clusters = " + ".join(cluster.written for cluster in self.clusters)
        return {"vcov": {self.kind: clusters} if clusters else self.kind, "ssc": vars(self.corrections)}

    @property
    def terms(self) -> dict[Key, int]:
        """The clusters and their intersections, each with its multiple by inclusion and exclusion."""
        signs: Counter[Key] = Counter()
        for count in range(1, len(self.clusters) + 1):
            for chosen in itertools.combinations(self.clusters, count):
                signs[tuple(sorted({name for cluster in chosen for name in cluster.key}))] += (-1) ** (count + 1)
        own = {cluster.key for cluster in self.clusters}
        return {key: sign for key, sign in signs.items() if sign or key in own}
