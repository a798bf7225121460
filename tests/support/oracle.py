"""Dummy-variable least squares in plain NumPy and pandas. It shares no code with the library."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd


def parts(key):
    return key.partition("[")[0].split("^")


def slopes(key):
    return key.partition("[")[2].rstrip("]").split(", ") if "[" in key else []


def codes(frame, key):
    return frame.groupby(parts(key), sort=False, observed=True).ngroup().to_numpy()


def without_singletons(frame, effects):
    while len(frame):
        alone = np.zeros(len(frame), bool)
        for effect in effects:
            level = codes(frame, effect)
            alone |= np.bincount(level)[level] == 1
        if not alone.any():
            break
        frame = frame[~alone]
    return frame


def sample(frame, columns, effects=(), clusters=(), weights=None, singletons=True):
    used = [
        *columns,
        *(name for key in [*effects, *clusters] for name in parts(key) + slopes(key)),
        *filter(None, [weights]),
    ]
    frame = frame.replace([np.inf, -np.inf], np.nan).dropna(subset=list(dict.fromkeys(used)))
    frame = frame[frame[weights] > 0] if weights else frame
    return without_singletons(frame, effects) if singletons else frame


def dummies(frame, effects):
    blocks = []
    for effect in effects:
        ones = np.eye(codes(frame, effect).max() + 1)[codes(frame, effect)]
        blocks += [ones, *(ones * (frame[name] - frame[name].mean()).to_numpy()[:, None] for name in slopes(effect))]
    return np.hstack(blocks) if blocks else np.ones((len(frame), 1))


def partial_out(columns, others, root):
    """√W times the residuals of columns on others."""
    basis, values, _ = np.linalg.svd(others * root[:, None], full_matrices=False)
    basis = basis[:, values > 1e-10 * values[0]]
    columns = columns * root[:, None]
    return columns - basis @ (basis.T @ columns)


def parameters(frame, regressors, effects, clusters=()):
    count = regressors - max(len(effects) - 1, 0)
    for effect in effects:
        level = codes(frame, effect)
        nested = any(pd.Series(codes(frame, key)).groupby(level).nunique().max() == 1 for key in clusters)
        count += (1 if nested else level.max() + 1) + len(slopes(effect)) * (level.max() + 1)
    return count


def covariance(frame, x, residuals, effects, vcov, k=None):
    """x and residuals are multiplied by √W already."""
    n, bread = len(frame), np.linalg.inv(x.T @ x)
    clusters = vcov["CRV1"].split(" + ") if isinstance(vcov, dict) else []
    k = k or parameters(frame, x.shape[1], effects, clusters)
    scores = x * residuals[:, None]
    if vcov == "iid":
        return bread * (residuals @ residuals) / (n - k)
    if vcov == "hetero":
        return bread @ scores.T @ scores @ bread * n / (n - k)
    meat = 0
    for size in range(1, len(clusters) + 1):
        for chosen in itertools.combinations(clusters, size):
            key = "^".join(dict.fromkeys("^".join(chosen).split("^")))
            sums = pd.DataFrame(scores).groupby(codes(frame, key)).sum().to_numpy()
            meat = meat + (-1) ** (size + 1) * sums.T @ sums
    g = min(codes(frame, key).max() + 1 for key in clusters)
    values, vectors = np.linalg.eigh(bread @ meat @ bread * (n - 1) / (n - k) * g / (g - 1))
    return (vectors * np.maximum(values, 0)) @ vectors.T


def ols(frame, outcome, regressors, effects=(), vcov="iid", weights=None, singletons=True):
    clusters = vcov["CRV1"].split(" + ") if isinstance(vcov, dict) else []
    frame = sample(frame, [outcome, *regressors], effects, clusters, weights, singletons)
    root = np.sqrt(frame[weights].to_numpy(float)) if weights else np.ones(len(frame))
    raw = frame[[*regressors, outcome]].to_numpy(float)
    if effects:
        columns = partial_out(raw, dummies(frame, effects), root)
    else:
        columns = np.c_[np.ones(len(frame)), raw] * root[:, None]
    x, y = columns[:, :-1], columns[:, -1]
    coef = np.linalg.lstsq(x, y)[0]
    residuals = y - x @ coef
    total = (partial_out(raw[:, -1:], np.ones((len(frame), 1)), root) ** 2).sum()
    return SimpleNamespace(
        nobs=len(frame),
        coef=coef,
        covariance=covariance(frame, x, residuals, effects, vcov),
        r2=1 - residuals @ residuals / total,
    )


def iv(frame, outcome, exogenous, endogenous, instruments, effects=(), vcov="iid", weights=None, singletons=True):
    """Without effects the intercept is partialled out too, so it is not among the coefficients."""
    clusters = vcov["CRV1"].split(" + ") if isinstance(vcov, dict) else []
    frame = sample(frame, [outcome, *exogenous, *endogenous, *instruments], effects, clusters, weights, singletons)
    root, absorbed = (
        np.sqrt(frame[weights].to_numpy(float)) if weights else np.ones(len(frame)),
        dummies(frame, effects),
    )
    y, x, z = (
        partial_out(frame[names].to_numpy(float), absorbed, root)
        for names in ([outcome], endogenous + exogenous, instruments + exogenous)
    )
    fitted = z @ np.linalg.lstsq(z, x)[0]
    coef = np.linalg.lstsq(fitted, y[:, 0])[0]
    k = parameters(frame, x.shape[1] + (not effects), effects, clusters)
    return SimpleNamespace(
        nobs=len(frame), coef=coef, covariance=covariance(frame, fitted, y[:, 0] - x @ coef, effects, vcov, k)
    )


def assert_agrees(fit, expected, rtol=1e-7):
    se = np.sqrt(np.diag(expected.covariance))
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.coef() / se, expected.coef / se, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(fit.covariance() / se / se[:, None], expected.covariance / se / se[:, None], atol=rtol)
    np.testing.assert_allclose(fit.stats["r2"], expected.r2, atol=rtol)


def assert_same(fit, other, rtol=1e-7):
    assert list(fit.coef().index) == list(other.coef().index)
    assert fit.nobs == other.nobs
    np.testing.assert_allclose(fit.coef() / other.se(), other.tstat(), rtol=rtol, atol=rtol)
    np.testing.assert_allclose(fit.se(), other.se(), rtol=rtol)
    np.testing.assert_allclose(fit.stats["r2"], other.stats["r2"], atol=rtol)
