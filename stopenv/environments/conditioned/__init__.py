"""Simulators that continue an env given what it has shown, rather than all that it holds.

There are two methods. `tabulating.py` lists the states of a discrete env as a hidden Markov model.
`redraws.py` resamples the random draws that an env has made and not yet shown. Both need control of
the env's generators, which `supply.py` gives.
"""
