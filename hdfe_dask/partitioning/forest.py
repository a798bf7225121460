"""Connected components of numbered levels, as a summary that merges."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.keys import roots


@dataclass(frozen=True)
class Forest:
    """Which numbered levels are connected: each of ``nodes`` to its entry of ``roots``."""

    nodes: Host
    roots: Host

    @staticmethod
    def of(left: Host, right: Host) -> Forest:
        codes, nodes = CPU.tables.factorize(pa.table({"": np.concatenate([left, right])}))
        return Forest.among(nodes[0].to_numpy(), codes[: len(left)], codes[len(left) :])

    @staticmethod
    def among(nodes: Host, left: Host, right: Host) -> Forest:
        """From links between positions among the ``nodes``."""
        left, right = (np.ascontiguousarray(ends, np.int32) for ends in (left, right))
        return Forest(nodes, nodes[roots(left, right, len(nodes))])

    @staticmethod
    def merge(parts: list[Forest]) -> Forest:
        return Forest.of(np.concatenate([part.nodes for part in parts]), np.concatenate([part.roots for part in parts]))

    def labels(self, size: int) -> Host:
        found = np.arange(size, dtype=np.int32)
        found[self.nodes] = self.roots
        return found
