"""Other people's code: finding it by name or address, and checking its parameters."""
