"""Derivatives of the value: what is asked, how far to step, and the differences of solves."""
