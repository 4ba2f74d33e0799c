"""Simulators that continue an env from what it has shown, and not from what it knows."""
