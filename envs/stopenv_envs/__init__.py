"""The built-in problems. Make them by id: `gymnasium.make("stopenv/MaxCall-v0")`."""
