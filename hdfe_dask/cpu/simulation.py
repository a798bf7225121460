"""The Monte Carlo's kernel: it draws a sample, fits it, and keeps only the estimate and its variances."""

import math

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.elementary import log
from hdfe_dask.cpu.jit import inline, kernel, piece
from hdfe_dask.cpu.lanes import WIDTH, across, add, load_whole, multiply, spread
from hdfe_dask.cpu.random import BLOCK, EVERY_SIGN, block_of_weights, philox


@inline
def _box_muller(radius: float, angle: float) -> tuple[float, float]:
    """Two normals from two words. The angle is halved twice, so that short series are exact."""
    length, x = math.sqrt(-2 * log((radius + 0.5) * 2.0**-32)), ((angle + 0.5) * 2.0**-32 - 0.5) * (math.pi / 2)
    sine, cosine = 1.0, 1.0
    for odd, even in (
        (210.0, 240.0),
        (156.0, 182.0),
        (110.0, 132.0),
        (72.0, 90.0),
        (42.0, 56.0),
        (20.0, 30.0),
        (6.0, 12.0),
    ):
        sine, cosine = 1 - sine * (x * x * (1 / odd)), 1 - cosine * (x * x * (1 / even))
    sine, cosine = sine * x, 1 - cosine * x * x / 2
    sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
    return length * (1 - 2 * sine * sine), length * 2 * sine * cosine


@inline
def normals(seed: int, replication: int, column: int, out: Host) -> None:
    """Counter i gives entry i of each quarter of ``out``."""
    quarter = out.size // 4
    w, x, y, z = out[:quarter], out[quarter : 2 * quarter], out[2 * quarter : 3 * quarter], out[3 * quarter :]
    for i in range(quarter):
        a, b, c, d = philox(seed, (column << 32) + i, replication, 3)
        w[i], x[i], y[i], z[i] = np.int64(a), np.int64(b), np.int64(c), np.int64(d)
    for i in range(quarter):
        w[i], x[i] = _box_muller(w[i], x[i])
    for i in range(quarter):
        y[i], z[i] = _box_muller(y[i], z[i])


@inline
def _dot(data: Host, left: int, right: int, size: int) -> float:
    lanes, rest = spread(0.0), 0.0
    for i in range(0, size - size % WIDTH, WIDTH):
        lanes = add(lanes, multiply(load_whole(data, left + i), load_whole(data, right + i)))
    for i in range(size - size % WIDTH, size):
        rest += data[left + i] * data[right + i]
    return across(lanes) + rest


@inline
def _solve(matrix: Host, right: Host, size: int) -> bool:
    """Gaussian elimination of a symmetric matrix's upper triangle, in place. False if it is singular."""
    for a in range(size):
        if not matrix[a, a] > 1e-9:
            return False
        for b in range(a + 1, size):
            ratio = matrix[a, b] / matrix[a, a]
            right[b] -= ratio * right[a]
            for c in range(b, size):
                matrix[b, c] -= ratio * matrix[a, c]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            right[a] -= matrix[a, b] * right[b]
        right[a] /= matrix[a, a]
    return True


@piece
def _generate(seed: int, replication: int, offsets: Host, treated: int, design: Host, data: Host) -> None:
    """Rows of ``data``: ones, the regressors, and the outcome. Each ends with the clusters' shocks."""
    x_share, error_share, heteroskedasticity, effect = design[0], design[1], design[2], design[3]
    rows, last = offsets[-1], len(data) - 1
    for column in range(1, last + 1):
        own, share = data[column], error_share if column == last else x_share
        normals(seed, replication, column, own)
        for g in range(offsets.size - 1):
            scale, shock = math.sqrt(2 * (1 - share)), math.sqrt(2 * share) * own[rows + g]
            if column == 1 and treated:
                scale, shock = 0.0, 1.0 * (g < treated)
            for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
                own[i] = scale * own[i] + shock
    x, y = data[1], data[last]
    for i in range(rows if heteroskedasticity or effect else 0):
        y[i] = y[i] * math.sqrt(1 + heteroskedasticity * x[i] * x[i]) + effect * x[i]


@piece
def _wild_pvalue(
    kind: int, seed: int, replication: int, reps: int, grams: Host, inverse: Host, restricted: Host, observed: float
) -> float:
    """``restricted`` is (G, k), each cluster's score under the null; ``observed`` is t² without its factor."""
    clusters, size = restricted.shape
    own, pull, beyond = np.zeros(clusters), np.zeros((clusters, size)), 0
    for g in range(clusters):
        for a in range(size):
            own[g] += inverse[1, a] * restricted[g, a]
            for b in range(size):
                for c in range(size):
                    pull[g, c] += inverse[1, a] * grams[g, min(a, b), max(a, b)] * inverse[b, c]
    weights, totals, scores, meat = (
        np.empty((clusters, BLOCK)),
        np.empty((size, BLOCK)),
        np.empty(BLOCK),
        np.empty(BLOCK),
    )
    for start in range(0, reps, BLOCK):
        totals[:], meat[:] = 0.0, 0.0
        for g in range(clusters):
            block_of_weights(kind, seed, g if kind == EVERY_SIGN else (replication << 32) + g, start, 2, weights[g])
            for a in range(size):
                total, drawn, factor = totals[a], weights[g], restricted[g, a]
                for r in range(BLOCK):
                    total[r] += factor * drawn[r]
        for g in range(clusters):
            drawn, factor = weights[g], own[g]
            for r in range(BLOCK):
                scores[r] = factor * drawn[r]
            for a in range(size):
                total, factor = totals[a], pull[g, a]
                for r in range(BLOCK):
                    scores[r] -= factor * total[r]
            for r in range(BLOCK):
                meat[r] += scores[r] * scores[r]
        for r in range(min(BLOCK, reps - start)):
            estimate = 0.0
            for a in range(size):
                estimate += inverse[1, a] * totals[a, r]
            beyond += estimate * estimate > observed * meat[r] * (1 + 2e-9)
    return beyond / reps


@kernel("i8 i8 i8 i8[1] i8 i8 f8[1] i8 i8")
def simulate(
    seed: int, first: int, count: int, offsets: Host, regressors: int, treated: int, design: Host, kind: int, reps: int
) -> Host:
    clusters, rows, size = offsets.size - 1, offsets[-1], regressors + 1
    length = -(-(rows + clusters) // 4) * 4
    data, out = np.ones((size + 1, length)), np.full((count, 6), np.nan)
    flat, grams, whole = data.reshape(-1), np.empty((clusters, size + 1, size + 1)), np.empty((size + 1, size + 1))
    matrix, inverse, beta = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    scores, move, lever = np.empty((clusters, size)), np.empty(size), np.empty(rows)
    for number in range(count):
        _generate(seed, first + number, offsets, treated, design, data)
        for a in range(size + 1):
            for b in range(a, size + 1):
                total = 0.0
                for g in range(clusters):
                    start = offsets[g]
                    grams[g, a, b] = _dot(flat, a * length + start, b * length + start, offsets[g + 1] - start)
                    total += grams[g, a, b]
                whole[a, b] = total
        is_regular = True
        for a in range(size):
            for b in range(size):
                inverse[a, b] = a == b
                for c in range(size):
                    matrix[b, c] = whole[b, c]
            is_regular &= _solve(matrix, inverse[a], size)
        if not is_regular:
            continue
        for a in range(size):
            beta[a] = 0.0
            for b in range(size):
                beta[a] += inverse[a, b] * whole[b, size]
        residuals, lever[:] = data[size], inverse[1, 0]
        for a in range(size):
            column, slope, share = data[a], beta[a], inverse[1, a] * (a > 0)
            for i in range(rows):
                residuals[i] -= slope * column[i]
                lever[i] += share * column[i]
        for i in range(rows):
            lever[i] *= residuals[i]
        clustered = jackknifed = 0.0
        for g in range(clusters):
            own = 0.0
            for a in range(size):
                score = grams[g, a, size]
                for b in range(size):
                    score -= grams[g, min(a, b), max(a, b)] * beta[b]
                    matrix[a, b] = whole[a, b] - grams[g, a, b]
                scores[g, a], move[a], own = score, score, own + inverse[1, a] * score
            clustered += own * own
            jackknifed += move[1] ** 2 if _solve(matrix, move, size) else np.nan
        squares = _dot(flat, size * length, size * length, rows)
        out[number, 0], out[number, 1], out[number, 2] = beta[1], squares * inverse[1, 1], _dot(lever, 0, 0, rows)
        out[number, 3], out[number, 4] = clustered, jackknifed
        if reps:
            for g in range(clusters):
                for a in range(size):
                    for b in range(size):
                        scores[g, a] += grams[g, min(a, b), max(a, b)] * inverse[1, b] * beta[1] / inverse[1, 1]
            out[number, 5] = _wild_pvalue(
                kind, seed, first + number, reps, grams, inverse, scores, beta[1] ** 2 / clustered
            )
    return out
