"""Conformance: the faults that would make a bound wrong, found before any work."""
