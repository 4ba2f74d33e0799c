"""Inner sampling: many quasi-random inner samples of one state."""
