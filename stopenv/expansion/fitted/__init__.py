"""The fitted expansion, in which regression takes the place of the paper's nested simulation.

For any martingale `M`, the rewards `Z - M` have the same optimum as `Z`, so the series may start
from them. The main path is, in reading order:

- `fitting.py` runs the steps below.
- `backward.py` regresses the continuation value `C_t` from the horizon back, on the paths of
  `training_paths.py`. That gives policy A' as a `Rule` (`rule.py`).
- `martingale.py` makes `M` from the increments of the fitted value.
- `projection.py` adds later terms `Z^k` of the series to `M`, by regression.
- `trial.py` measures the upper bound `E max_t (Z_t - M_t)` and a policy's value on fresh paths.

The other cases are a larger fit (`growth.py`), no horizon (`stationary.py`, `beyond.py`), a limit
on a measure (`limited.py`), and paths with no inner samples (`selection.py`, `episodes.py`,
`boosted.py`).
"""
