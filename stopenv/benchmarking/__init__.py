"""Suites of problems, agents and training seeds, run cell by cell and stored as they finish."""
