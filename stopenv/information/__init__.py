"""Information states: a memory of the episode, and an estimate of a reward that is not shown."""
