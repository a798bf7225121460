"""The choice among regressors. Start at `best_subset`."""
