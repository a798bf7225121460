"""Variances and their small-sample factors."""
