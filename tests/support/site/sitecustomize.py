"""Runs in every process that the tests start, where the collector would take a fifth of the time for imports."""

import gc

gc.set_threshold(20_000)
