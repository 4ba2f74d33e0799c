"""The regression that all the built-in fits use, its inputs, and the models that it gives.

`least_squares.py` has `Regression`, which gives a `Surface` (`surface.py`): a linear part plus
*units*. A unit is a *hinge*, `sqrt(1 + (w . x)^2)`, or a *wave*, `sin(w . x)`, and its coefficient
is its *height*. `hinges.py` optimises the units, and `new_units.py` adds more. Inputs have shape
(k, n) throughout, with a column for each path.
"""
