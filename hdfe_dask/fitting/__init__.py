"""What every family of estimators shares: the dataset, the recipe of a fit, row-wise results, and saving."""
