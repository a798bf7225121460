"""The protocol `hdfe_dask.backend.Draws` on Numba."""

from hdfe_dask.backend import Array, Host
from hdfe_dask.cpu import random, simulation


def uniform(seed: int, items: Array, number: int, stream: int) -> Array:
    return random.uniform(seed, items, number, stream)


def wild_weights(kind: int, seed: int, clusters: Array, first: int, count: int) -> Array:
    return random.wild_weights(kind, seed, clusters, first, count)


def wild_meat(kind: int, seed: int, clusters: Array, first: int, count: int, sums: Array, loads: Array) -> Array:
    return random.wild_meat(kind, seed, clusters, first, count, sums, loads)


def simulate(
    seed: int, first: int, count: int, offsets: Host, regressors: int, treated: int, design: Host, kind: int, reps: int
) -> Array:
    return simulation.simulate(seed, first, count, offsets, regressors, treated, design, kind, reps)
