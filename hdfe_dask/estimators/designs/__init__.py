"""Research designs that take several regressions: event studies, and variance components."""
