"""Importance sampling: finding the draws that cause rare events, and sampling them more often.

`search.py` runs short trials (`pushes.py`, `drifts.py`) that give a `SamplingPlan` (`plan.py`). A
`Sampler` (`sampler.py`) gets the plan's draws to the paths that carry their weights. If that fails,
the run starts again with a safer plan (`setbacks.py`). These words recur:

- A *place* is the index of a scalar draw among those that one path takes in one step.
- A draw's *score* is the standard normal with the same quantile.
- An *end* is one tail of one place: `2 * place` for the lower, and `2 * place + 1` for the upper.
- A *drift* adds a constant to a place's score at every step. A *jump* puts one score in a tail.
- *Usual* paths have the problem's own distribution, and *far* ones explore unlikely states.
- A path's *evidence* is its log likelihood under each *law*, or component, of the proposal.
"""
