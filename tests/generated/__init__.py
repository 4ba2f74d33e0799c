"""Small problems with exact optima, each made from one integer seed.

| file | job |
| --- | --- |
| `motions.py`, `laws.py` | what a problem is, as plain data |
| `grids.py`, `oracle.py` | its optimum and the value of a policy, with no stopenv |
| `draws.py`, `writings.py`, `envs.py` | the ways in which a user may write it |
| `streams.py`, `module_stream.py`, `python_random.py` | where an env gets its random numbers |
| `cases.py` | from a seed to a law, a writing and options |
| `playing.py`, `verdicts.py` | what a solution is worth, and whether it passes |
"""
