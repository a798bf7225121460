"""Kernels of the built-in likelihoods. Families are numbered as in `hdfe_dask.backend.FAMILIES`.

No probability is clipped: each tail is computed on the side where it is small.
"""

import math

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.elementary import exp, log
from hdfe_dask.cpu.jit import inline, kernel, piece

LOGIT, PROBIT, CLOGLOG, POISSON, GAUSSIAN, GAMMA, INVERSE_GAUSSIAN = range(7)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inline
def _logit(y: float, eta: float) -> tuple[float, float, float, float]:
    odds = exp(-abs(eta))
    likely, missed = 1 / (1 + odds), y if eta < 0 else 1 - y
    weight, score = odds * likely * likely, missed - odds * likely
    return 2 * (log(1 + odds) + missed * abs(eta)), score if eta < 0 else -score, weight, weight


@inline
def _poisson(y: float, eta: float) -> tuple[float, float, float, float]:
    mean = exp(eta)
    return 2 * (y * (log(max(y, 1e-300)) - eta) - (y - mean)), y - mean, mean, mean


@piece
def _probit(y: float, eta: float) -> tuple[float, float, float, float]:
    sign = 2 * y - 1
    t, size = sign * eta, abs(eta)
    density = math.exp(-t * t / 2) / _ROOT_TWO_PI
    if size < 25:
        tail = math.erfc(size / math.sqrt(2.0)) / 2
        hazard = density / tail
        excess = hazard - size
    else:  # Laplace's continued fraction, before the tail underflows
        excess = 1 / (size + 2 / (size + 3 / (size + 4 / (size + 5 / (size + 6 / (size + 7 / size))))))
        hazard = size + excess
        tail = density / hazard
    near = density / (1 - tail)
    if t >= 0:
        return -2 * math.log1p(-tail), sign * near, near * (near + t), near * hazard
    return t * t + 2 * math.log(hazard * _ROOT_TWO_PI), sign * hazard, hazard * excess, near * hazard


@piece
def _cloglog(y: float, eta: float) -> tuple[float, float, float, float]:
    rate = math.exp(min(eta, 300.0))
    if rate < 1e-4:
        score, log_mean = 1 - rate / 2 + rate * rate / 12, eta - rate / 2 + rate * rate / 24
        excess = rate / 2 + rate * rate / 12
    else:
        mean = -math.expm1(-rate)
        score, log_mean = rate * math.exp(-rate) / mean, math.log(mean)
        excess = rate + score - 1
    if y > 0:
        return -2 * log_mean, score, score * excess, score * rate
    return 2 * rate, -rate, rate, score * rate


@piece
def _terms(family: int, y: float, eta: float) -> tuple[float, float, float, float]:
    """A row's deviance, score, and observed and expected information. A share's deviance is from a perfect 0 or 1."""
    if family == LOGIT:
        return _logit(y, eta)
    if family <= CLOGLOG:
        a, b, c, d = _probit(1.0 * (y > 0), eta) if family == PROBIT else _cloglog(y, eta)
        if 0 < y < 1:
            e, f, g, _ = _probit(0.0, eta) if family == PROBIT else _cloglog(0.0, eta)
            return y * a + (1 - y) * e, y * b + (1 - y) * f, y * c + (1 - y) * g, d
        return a, b, c, d
    if family == GAUSSIAN:
        return (y - eta) ** 2, y - eta, 1.0, 1.0
    inverse = math.exp(-eta)
    ratio = y * inverse
    if family == GAMMA:
        return 2 * (ratio - 1 - math.log(ratio)), ratio - 1, ratio, 1.0
    return (ratio - 1) ** 2 / y, (ratio - 1) * inverse, (2 * ratio - 1) * inverse, inverse


@kernel("i8 f8[1] f8[1]")
def terms(family: int, outcome: Host, eta: Host) -> Host:
    out = np.empty((4, eta.size))
    deviance, score, observed, expected = out[0], out[1], out[2], out[3]
    for i in range(eta.size if family == LOGIT else 0):
        deviance[i], score[i], observed[i], expected[i] = _logit(outcome[i], eta[i])
    for i in range(eta.size if family == POISSON else 0):
        deviance[i], score[i], observed[i], expected[i] = _poisson(outcome[i], eta[i])
    for i in range(0 if family in (LOGIT, POISSON) else eta.size):
        deviance[i], score[i], observed[i], expected[i] = _terms(family, outcome[i], eta[i])
    for i in range(eta.size if family <= CLOGLOG else 0):
        if outcome[i] * (1 - outcome[i]) > 0:
            deviance[i] += 2 * (outcome[i] * math.log(outcome[i]) + (1 - outcome[i]) * math.log1p(-outcome[i]))
    return out


@inline
def _log_ratio(ratio: float, gap: float) -> float:
    """To the last digits, given ``gap`` = ratio − 1. Under a large θ they are all that is left of it."""
    return log(ratio) + (gap - (ratio - 1)) / max(ratio, 1.0)


@kernel("f8 f8[1] f8[1] b1")
def negbin_terms(theta: float, outcome: Host, eta: Host, of_shape: bool) -> Host:
    out = np.empty((4, eta.size))
    first, second, third, fourth = out[0], out[1], out[2], out[3]
    for i in range(0 if of_shape else eta.size):
        y, mean = outcome[i], exp(eta[i])
        share = 1 / (mean + theta)
        gap, ratio = (y - mean) * share, (y + theta) * share
        first[i] = 2 * (y * (log(max(y, 1e-300)) - eta[i]) - (y + theta) * _log_ratio(ratio, gap))
        second[i], third[i], fourth[i] = theta * gap, theta * mean * share * ratio, theta * mean * share
    for i in range(eta.size if of_shape else 0):
        y, mean = outcome[i], exp(eta[i])
        share, odds = 1 / (mean + theta), mean / theta
        first[i], second[i] = (mean - y) * share - _log_ratio(1 + odds, odds), (mean * odds + y) * share * share
        third[i], fourth[i] = (y - mean) / (y + theta), mean
    return out


@kernel("i8 f8[1]")
def inverse_link(family: int, eta: Host) -> Host:
    out = np.empty((3, eta.size))
    means, slopes, bends = out[0], out[1], out[2]
    for i in range(eta.size if family == LOGIT else 0):
        odds = exp(-abs(eta[i]))
        likely = 1 / (1 + odds)
        means[i], slopes[i] = (odds if eta[i] < 0 else 1.0) * likely, odds * likely * likely
        bends[i] = slopes[i] * (1 - 2 * means[i])
    for i in range(0 if family == LOGIT else eta.size):
        at = eta[i]
        if family == PROBIT:
            mean, slope, bend = math.erfc(-at / math.sqrt(2.0)) / 2, math.exp(-at * at / 2) / _ROOT_TWO_PI, -at
        elif family == CLOGLOG:
            rate = math.exp(min(at, 300.0))
            mean, slope, bend = -math.expm1(-rate), rate * math.exp(-rate), 1 - rate
        elif family == GAUSSIAN:
            mean, slope, bend = at, 1.0, 0.0
        else:
            mean = slope = math.exp(at)
            bend = 1.0
        means[i], slopes[i], bends[i] = mean, slope, slope * bend
    return out


@inline
def _closed_form(family: int, outcome: Host, base: Host, weights: Host, start: int, stop: int) -> float:
    """The group's effect, taken from the extreme row so that no exponential overflows."""
    extreme, above, below = -np.inf, 0.0, 0.0
    for i in range(start, stop):
        extreme = max(extreme, -base[i])
    for i in range(start, stop):
        weight, y = weights[i] if weights.size else 1.0, outcome[i]
        if family == GAUSSIAN:
            above, below = above + weight * (y - base[i]), below + weight
            continue
        scaled = exp(-base[i] - extreme)
        if family == GAMMA:
            above, below = above + weight * y * scaled, below + weight
        else:
            above, below = above + weight * y * scaled * scaled, below + weight * scaled
    return above / below if family == GAUSSIAN else math.log(above / below) + extreme


@piece
def _search(family: int, outcome: Host, base: Host, weights: Host, start: int, stop: int) -> float:
    """The effect of a binary group, by Newton's method inside a bracket."""
    total = successes = centre = 0.0
    for i in range(start, stop):
        weight = weights[i] if weights.size else 1.0
        total, successes, centre = total + weight, successes + weight * outcome[i], centre + weight * base[i]
    effect = math.log(max(successes, 1e-300) / max(total - successes, 1e-300))
    effect = effect if family == LOGIT else 0.6 * effect if family == PROBIT else min(effect, 0.4 * effect) - 0.4
    effect, low, high, last, wished = effect - centre / total, -np.inf, np.inf, 0.0, 0.0
    for _ in range(300):
        score = information = 0.0
        for i in range(start, stop):
            weight = weights[i] if weights.size else 1.0
            _, slope, curvature, _ = _terms(family, outcome[i], base[i] + effect)
            score, information = score + weight * slope, information + weight * curvature
        if not abs(score) > 0:
            break
        step = score / max(information, 1e-300)
        if abs(step) < 1e-8:
            return effect + step
        low, high = (effect, high) if score > 0 else (low, effect)
        if high - low == np.inf:  # Newton's steps stay near 1 in an exponential tail, so the stride doubles there
            slow, wished = last != 0 and abs(step) > abs(wished) / 2, step
            step = math.copysign(2 * abs(last) if slow else min(abs(step), 4.0), score)
        elif abs(step) > abs(last) / 2 or not low < effect + step < high:
            step = (low + high) / 2 - effect
        effect, last = effect + step, step
        if high - low < 1e-13:
            break
    return effect


@inline
def _logit_effects(outcome: Host, base: Host, offsets: Host, inverse: Host, weights: Host, odds: Host) -> Host:
    """(G,) by a few of Halley's steps on all groups at once; NaN for a group that needs the careful search.

    A row's odds are computed once, and a step only rescales them.
    """
    groups = inverse.size
    centre, wanted, lift, step = np.zeros(groups), np.zeros(groups), np.ones(groups), np.ones(groups)
    for g in range(groups):
        total = successes = 0.0
        for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            weight = weights[i] if weights.size else 1.0
            total, successes = total + weight * base[i], successes + weight * outcome[i]
        centre[g], wanted[g], share = total * inverse[g], successes, successes * inverse[g]
        lift[g], step[g] = share / (1 - share), inverse[g] > 0
        for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            odds[i] = base[i] - centre[g]
    for i in range(odds.size):
        odds[i] = exp(odds[i])
    information = np.zeros(groups)
    for _ in range(6):
        for g in range(groups):
            if abs(step[g]) < 1e-5:
                step[g] = 0.0
                continue
            score, second, third = wanted[g], 0.0, 0.0
            for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
                failure = 1 / (1 + lift[g] * odds[i])
                success = (1 - failure) * (weights[i] if weights.size else 1.0)
                score, second, third = score - success, second + success * failure, third + success * failure * failure
            information[g], bend = second, score * (third - second / 2)
            step[g] = score * second / (second * second + max(bend, -second * second / 2))
        for g in range(groups):
            lift[g] *= exp(min(max(step[g], -3.0), 3.0))
    for g in range(groups):
        is_settled = (abs(step[g]) < 1e-5) & (information[g] * inverse[g] > 1e-4)
        lift[g] = log(lift[g]) - centre[g] if is_settled else np.nan
    return lift


@inline
def _poisson_effects(outcome: Host, base: Host, offsets: Host, weights: Host, scaled: Host, out: Host) -> None:
    """Likewise in closed form, with the exponentials in one loop, which vectorises."""
    for g in range(out.size):
        extreme = -np.inf
        for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            extreme = base[i] if base[i] > extreme else extreme
        for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            scaled[i] = base[i] - extreme
        out[g] = extreme
    for i in range(scaled.size):
        scaled[i] = exp(scaled[i])
    for g in range(out.size):
        above = below = 0.0
        for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            weight = weights[i] if weights.size else 1.0
            above, below = above + weight * outcome[i], below + weight * scaled[i]
        out[g] = math.log(above / below) - out[g]


@kernel("i8 f8[1] f8[1] i8[1] f8[1] f8[1]")
def profile(family: int, outcome: Host, base: Host, offsets: Host, inverse: Host, weights: Host) -> Host:
    eta, found = np.empty(base.size), np.full(inverse.size, np.nan)
    if family == LOGIT:
        found = _logit_effects(outcome, base, offsets, inverse, weights, eta)
    elif family == POISSON:
        _poisson_effects(outcome, base, offsets, weights, eta, found)
    for g in range(inverse.size):
        start, stop, effect = offsets[g], offsets[g + 1], found[g] if inverse[g] > 0 else 0.0
        if np.isnan(effect) and family <= CLOGLOG:
            effect = _search(family, outcome, base, weights, start, stop)
        elif np.isnan(effect) and family != POISSON:
            effect = _closed_form(family, outcome, base, weights, start, stop)
        for i in range(np.uint64(start), np.uint64(stop)):
            eta[i] = base[i] + effect
    return eta


@kernel("f8[2] f8[1] f8[1] f8[1] f8[1] f8[1] !f8[1] !f8[1]")
def working(
    terms: Host, curvature: Host, outcome: Host, eta: Host, prior: Host, bounds: Host, weights: Host, residuals: Host
) -> Host:
    deviance = weight = squares = size = pearson = 0.0
    least = np.inf
    for i in range(eta.size):
        score, share = terms[1, i], prior[i] if prior.size else 1.0
        floor = max(1e-12 * abs(score), 1e-150)
        used = curvature[i] if abs(curvature[i]) > floor else floor
        weights[i], residuals[i] = share * used, score / used
        deviance += share * terms[0, i]
        weight += weights[i]
        squares += share * score * score
        size += abs(weights[i]) * eta[i] * eta[i]
        pearson += share * score * score / max(terms[3, i], 1e-150)
        at_bound = (outcome[i] == bounds[0]) | (outcome[i] == bounds[1])
        least = min(least, abs(share * score * residuals[i]) if at_bound else np.inf)
    return np.array([deviance, weight, squares, size, pearson, least])
