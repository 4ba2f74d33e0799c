"""The paper's algorithms `B^k` and A, and its policy A', by nested simulation (its section 4).

- `schedule.py` has all three as written in EC.4, with the paper's sample sizes. `guarantee.py`
  brings rewards into [0, 1] for them.
- `recursion.py` has `B^k` and A with sample sizes that one can afford.
- `policy.py` has A' on both, and `live.py` has `B^k` on both, for an env in mid-episode.
- `reduced.py` is the process `Z - M` for a fitted martingale `M`. `close_calls.py` runs the
  recursion on it, and `restarted.py` runs A'.
"""
