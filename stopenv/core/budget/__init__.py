"""The budget, which chooses sample sizes and the next piece of work.

No other part of stopenv bases a decision on the clock.
"""
