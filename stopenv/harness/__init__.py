"""The harness: every agent on the same fresh paths, against one upper bound."""
