"""The objects of Chen and Goldberg's expansion, in the notation of their paper.

The paper is "Polynomial time algorithm for optimal stopping with fixed accuracy" (arXiv
1807.02227). From the rewards `Z^1 = Z` it defines `Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]` and
the terms `L_k = E[max_t Z^k_t]`. Their partial sums `E_k` fall to the optimum `OPT`. The paper's
dates are `1..T`, and stopenv's are `0..horizon`.

- `Tree` computes `Z^k`, `L_k` and the policy `tau_k` exactly, for a finite problem.
- `optimum` computes `OPT` exactly, for a finite problem.
- `estimate_z` is algorithm `B^k`, which estimates `Z^k`. `simulator_calls` gives its cost.
- `Guarantee` asks for the sample sizes of the paper's theorems.

Algorithm A is `stopenv.expand(env, method="nested")`, and policy A' is the agent
`expansion-nested`.
"""

from stopenv.expansion.exact.induction import optimum
from stopenv.expansion.exact.tree import Tree
from stopenv.expansion.nested.guarantee import Guarantee
from stopenv.expansion.nested.live import estimate_z, simulator_calls

__all__ = ["Guarantee", "Tree", "estimate_z", "optimum", "simulator_calls"]
