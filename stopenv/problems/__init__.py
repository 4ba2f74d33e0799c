"""The contract of a problem, its kinds, and the one simulator that runs them."""
