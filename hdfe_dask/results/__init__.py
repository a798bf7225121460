"""Frozen results, and their tables and JSON."""
