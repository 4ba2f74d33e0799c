"""Tuning the memory allocator of a process that is about to make many temporary arrays."""

import numpy as np


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, which it does once one large block has been freed.

    Otherwise it maps and unmaps each temporary array, and the page faults cost more than the
    arithmetic.
    """
    np.empty(30_000_000, np.uint8)
