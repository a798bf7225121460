"""Likelihoods of one index. Start at `feglm`."""

from hdfe_dask.estimators.glm.maximum import Problem

__all__ = ["Problem"]  # pickles of format version 1 look for it here
