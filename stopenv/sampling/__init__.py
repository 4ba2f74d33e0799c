"""Quasi-Monte Carlo inner samples, for a problem that only knows numpy's `Generator`.

An inner sample is one draw of the next state from a given *parent* state. The problem is handed a
subclass of `Generator` that makes each distribution from uniforms by inversion (`inversion.py`).
`inner.py` takes those uniforms from a lattice over each parent's inner samples, and `rows.py` deals
them to code that simulates one path at a time. `importance/` adds importance sampling.
"""
