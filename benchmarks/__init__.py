"""Races against other libraries. Run ``make bench``."""
