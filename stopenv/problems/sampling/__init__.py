"""Inner sampling: many continuations of one state, spread evenly over their law."""
