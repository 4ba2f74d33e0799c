"""Algorithms B, A and A' by nested simulation (the paper's section 4)."""
