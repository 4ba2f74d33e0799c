"""The kinds of problem that users write, and the adapters that run them."""
