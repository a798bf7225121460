"""One folder for each family of estimators."""
