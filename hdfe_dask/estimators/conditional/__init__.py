"""The conditional logit. Start at `clogit`."""
