"""Estimators that draw their own samples: the subsample jackknife, and the Monte Carlo of tests."""
