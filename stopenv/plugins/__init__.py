"""Finding users' and plugins' code by name or address, and checking its parameters."""
