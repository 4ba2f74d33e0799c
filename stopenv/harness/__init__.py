"""The harness, which scores agents on the same fresh paths against one upper bound."""
