"""Ordinary envs, which have `reset` and `step` and know nothing of stopenv, as problems.

`adapting.py` examines an env, and is the place to start reading. A `Driver` plays the env, a
`Source` gives its episodes, and `OrdinaryProblem` batches them.
"""
