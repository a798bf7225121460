"""One file for each estimator, and the steps that they share."""
