"""Tests wait for events, never for a time. This limit only ends a test that hangs."""

HUNG_SECONDS = 1_200
