"""Other ways to write a problem, each turned into a batched `Problem`."""
