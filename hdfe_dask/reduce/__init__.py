"""Runs tasks on Dask: map, tree reduce, keep, exchange and release."""
