"""What `solve`, `compare`, `evaluate` and `expand` return, and how each is shown."""
