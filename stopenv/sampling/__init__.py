"""Inner sampling: many inner samples of one state, spread evenly over their law."""
