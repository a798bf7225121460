"""Projection off the fixed effects. It knows no econometrics."""
