"""The expansion and the optimum of a finite problem, with no sampling (the paper's section 3).

`tree.py` has `Z^k`, `L_k` and the policy `tau_k`. `induction.py` has `OPT`, for which it uses
`recurrent.py` if there is no horizon.
"""
