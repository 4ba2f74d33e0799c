"""The paper's objects, for reading beside it. docs/expansion.md maps its symbols to these."""

from stopenv.expansion.exact.induction import optimum
from stopenv.expansion.exact.tree import Tree
from stopenv.expansion.nested.guarantee import Guarantee
from stopenv.expansion.nested.live import estimate_z, simulator_calls

__all__ = ["Guarantee", "Tree", "estimate_z", "optimum", "simulator_calls"]
