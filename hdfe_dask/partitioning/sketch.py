"""Estimates of how many levels a key has, and of how they spread over batches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_dask.backend import Array, Backend, Host

_SIZE = 2048


@dataclass(frozen=True)
class Sketch:
    """The smallest distinct hashes of a key, a random sample of its levels, and how many batches hold each."""

    hashes: Host
    batches: Host

    @staticmethod
    def of(backend: Backend, hashes: Array) -> Sketch:
        smallest = backend.to_host(backend.kernels.smallest(hashes, _SIZE))
        return Sketch(smallest, np.ones(len(smallest)))

    @staticmethod
    def merge(parts: list[Sketch]) -> Sketch:
        hashes, places = np.unique(np.concatenate([part.hashes for part in parts]), return_inverse=True)
        batches = np.bincount(places, np.concatenate([part.batches for part in parts]), len(hashes))
        return Sketch(hashes[:_SIZE], batches[:_SIZE])

    @property
    def levels(self) -> float:
        """Exact below the sketch's size, and within about 2% above it."""
        return len(self.hashes) if len(self.hashes) < _SIZE else (_SIZE - 1) * 2.0**64 / float(self.hashes[-1])

    @property
    def at_least(self) -> int:
        return int(self.levels if len(self.hashes) < _SIZE else max(0.85 * self.levels, _SIZE))

    def straddles_at_most(self, count: int) -> bool:
        """Whether the sample is in keeping with at most ``count`` levels lying in more than one batch."""
        if len(self.hashes) < _SIZE:
            return bool(np.count_nonzero(self.batches > 1) <= count)
        expected = count * _SIZE / self.levels
        return bool(np.count_nonzero(self.batches > 1) <= expected + 3 * expected**0.5 + 1)
