"""Columns that a source computes: expressions, lags and the user's functions; and subsets of its rows."""
