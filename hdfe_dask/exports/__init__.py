"""Writes rows out: prepared data and ``data.bin``. Workers write the rows, so on a cluster they need the path too."""
