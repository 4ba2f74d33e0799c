"""The checks that find, before any work, the faults that would make a bound wrong."""
