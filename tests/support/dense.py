"""Variances by their definitions, on N × N matrices and dummy variables. It shares no code with the library."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from tests.support import oracle


@dataclass
class Model:
    """``design`` has the k regressors first. ``errors`` times ``weights`` are the scores, and ``curvature`` the
    weights of the information."""

    frame: pd.DataFrame
    design: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    curvature: np.ndarray
    k: int
    parameters: int

    @property
    def levers(self):
        """(N, all) the coefficients are levers′ W y."""
        root = np.sqrt(self.curvature)
        return np.linalg.pinv(self.design * root[:, None], 1e-10).T / root[:, None]

    @property
    def influence(self):
        return self.levers[:, : self.k] * (self.weights * self.errors)[:, None]

    def covariance(self, vcov, **options):
        n, own = len(self.frame), self.influence
        if vcov in ("HC2", "HC3"):
            left = 1 - (self.design * self.levers).sum(axis=1) * self.curvature
            return own.T @ (own / left[:, None] ** (int(vcov[2]) - 1))
        kernel, factor = kernel_of(self.frame, vcov, self.parameters, **options)
        values, vectors = np.linalg.eigh(own.T @ kernel @ own * factor * n / (n - self.parameters))
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def cr2(self, cluster, test=None):
        """The covariance, and each coefficient's degrees of freedom; or Hotelling's for a (q, k) ``test``."""
        levers = self.levers * self.weights[:, None]
        rest, codes = np.eye(len(levers)) - self.design @ levers.T, oracle.codes(self.frame, cluster)
        moves, spread = [], []
        for rows in (codes == code for code in range(codes.max() + 1)):
            values, vectors = np.linalg.eigh(rest[rows] @ rest[rows].T)
            vectors, values = vectors[:, values > 1e-9], values[values > 1e-9]
            adjusted = (vectors / np.sqrt(values)) @ vectors.T @ levers[rows, : self.k]
            moves.append(self.errors[rows] @ adjusted)
            spread.append(adjusted.T @ rest[rows])
        if test is not None:
            own = np.asarray(test) @ spread
            own = np.linalg.solve(np.linalg.cholesky(np.einsum("gsn,gtn->st", own, own)), own)
            forms = np.einsum("gsn,gtm->stnm", own, own)
            return len(test) * (len(test) + 1) / (np.square(forms + forms.swapaxes(2, 3)).sum() / 2)
        products = np.einsum("gkn,hkn->kgh", spread, spread)
        return np.transpose(moves) @ moves, np.trace(products, axis1=1, axis2=2) ** 2 / (products**2).sum(axis=(1, 2))


def kernel_of(
    frame, vcov, parameters, time_id=None, panel_id=None, lag=None, lat=None, lon=None, cutoff=0, distance=None
):
    """(N, N) the weight of each pair of rows, and the factor besides N/(N − K)."""
    n = len(frame)
    if vcov == "hetero":
        return np.eye(n), 1
    if vcov == "conley":
        north, east = frame[lat].to_numpy(float)[:, None], frame[lon].to_numpy(float)[:, None]
        rise, run = north - north.T, (east - east.T + 180) % 360 - 180
        if distance != "spherical":
            return 1.0 * (np.hypot(rise, np.cos(np.radians(north + north.T) / 2) * run) <= cutoff / 111), 1
        cosines = np.cos(np.radians(north))
        share = np.sin(np.radians(rise) / 2) ** 2 + cosines * cosines.T * np.sin(np.radians(run) / 2) ** 2
        return 1.0 * (12_752 * np.arcsin(np.sqrt(np.minimum(share, 1))) <= cutoff), 1
    if isinstance(vcov, dict):
        codes = oracle.codes(frame, vcov["CRV1"])
        return 1.0 * (codes == codes[:, None]), (codes.max() + 1) / codes.max() * (n - 1) / n
    ranks = frame[time_id].rank(method="dense").to_numpy()
    lag = int(ranks.max() ** 0.25) if lag is None else lag
    kernel = np.maximum(1 - np.abs(ranks - ranks[:, None]) / (lag + 1), 0)
    if vcov == "NW" and panel_id:
        kernel *= oracle.codes(frame, panel_id) == oracle.codes(frame, panel_id)[:, None]
    return kernel, ranks.max() / (ranks.max() - 1) * (n - 1) / n


def _parts(frame, regressors, effects, weights):
    frame = oracle.without_singletons(frame, effects)
    absorbed = oracle.dummies(frame, effects)
    own = frame[regressors].to_numpy(float)
    design, k = (np.c_[own, absorbed], len(regressors)) if effects else (np.c_[absorbed, own], len(regressors) + 1)
    return frame, design, frame[weights].to_numpy(float) if weights else np.ones(len(frame)), k


def linear(frame, outcome, regressors, effects=(), weights=None, instruments=None):
    """``instruments`` stand in for the first regressor."""
    frame, design, w, k = _parts(frame, regressors, effects, weights)
    root, fitted = np.sqrt(w)[:, None], design
    if instruments:
        every = _parts(frame, [*instruments, *regressors[1:]], effects, weights)[1]
        fitted = every @ np.linalg.lstsq(every * root, design * root, 1e-10)[0]
    errors = frame[outcome].to_numpy() - design @ np.linalg.lstsq(fitted * root, frame[outcome] * root[:, 0], 1e-10)[0]
    return Model(frame, fitted, errors, w, w, k, oracle.parameters(frame, k, effects))


def poisson(frame, outcome, regressors, effects=(), weights=None):
    """No group may have only zeros."""
    frame, design, w, k = _parts(frame, regressors, effects, weights)
    y = frame[outcome].to_numpy(float)
    eta = np.log(y + 0.5)
    for _ in range(12):
        root = np.sqrt(w * np.exp(eta))
        eta = design @ np.linalg.lstsq(design * root[:, None], (eta + y / np.exp(eta) - 1) * root, 1e-10)[0]
    return Model(frame, design, y - np.exp(eta), w, w * np.exp(eta), k, oracle.parameters(frame, k, effects))


def iv_tests(frame, outcome, exogenous, endogenous, instruments, effects, weights, vcov, null=0.0, **options):
    """As ivreg2 has them. Kleibergen and Paap's statistic is in their own notation."""
    frame, controls, w, k = _parts(frame, exogenous, effects, weights)
    y, x, z = (
        oracle.partial_out(frame[own].to_numpy(float), controls, np.sqrt(w))
        for own in ([outcome], endogenous, instruments)
    )
    (n, count), size = z.shape, x.shape[1]
    full = oracle.parameters(frame, k + count, effects)
    nested = oracle.parameters(frame, k + count, effects, [vcov["CRV1"]] if isinstance(vcov, dict) else [])
    kernel, factor = kernel_of(frame, vcov, nested, **options)

    def reduced(columns):
        coefficients, inverse = np.linalg.lstsq(z, columns)[0], np.linalg.inv(z.T @ z)
        scores = np.hstack([z @ inverse * own[:, None] for own in (columns - z @ coefficients).T])
        return coefficients, scores.T @ kernel @ scores * factor * n / (n - nested)

    fitted = z @ np.linalg.lstsq(z, x)[0]
    least = linalg.eigh(fitted.T @ fitted, (x - fitted).T @ (x - fitted))[0][0]
    pi, covariance = reduced(x)
    g, f = np.linalg.cholesky(z.T @ z).T, np.linalg.inv(np.linalg.cholesky(x.T @ x))
    u, _, vt = np.linalg.svd(g @ pi @ f.T)
    pick = np.kron(vt[size - 1 :] @ f, u[:, size - 1 :].T @ g)
    rank = pick @ pi.ravel("F")
    gamma, spread = reduced(y - null * x[:, :1])
    errors = (y - x @ np.linalg.lstsq(fitted, y)[0])[:, 0]
    weighting = np.linalg.inv((z * errors[:, None]).T @ kernel @ (z * errors[:, None]))
    moments = z.T @ (y - x @ np.linalg.solve(x.T @ z @ weighting @ z.T @ x, x.T @ z @ weighting @ z.T @ y))
    return {
        "cragg_donald": least * (n - full) / count,
        "kleibergen_paap": rank @ np.linalg.solve(pick @ covariance @ pick.T, rank) / count,
        "anderson_rubin": (gamma.T @ np.linalg.solve(spread, gamma)).item() / count,
        **({"hansen_j": (moments.T @ weighting @ moments).item()} if count > size else {}),
    }


def assert_covariance(fit, wanted, tolerance=1e-6):
    scale = np.sqrt(wanted.diagonal())
    np.testing.assert_allclose(
        fit.covariance() / scale / scale[:, None], wanted / scale / scale[:, None], atol=tolerance
    )
