"""Derivatives of the value in the problem's parameters, by finite differences between solves."""
