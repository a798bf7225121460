"""Least squares and instrumental variables. Start at `feols`."""
