"""What must be found before any agent trains on a problem that goes on for ever or has a limit.

A problem with no horizon needs a window: the dates through which every path is followed. A renewal
or a limit needs prices, which are Lagrange multipliers: the `rate` that each date is charged, and
the `fine` on each unit of the limited measure.
"""
