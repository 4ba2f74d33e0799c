"""What agents see where the reward is not shown: a memory of the episode, and an estimate."""
