"""The paper's objects, for reading beside it. docs/expansion.md maps its symbols to these."""

from stopenv.expansion.guaranteed import Guarantee
from stopenv.expansion.induction import optimum
from stopenv.expansion.oracles import estimate_z, simulator_calls
from stopenv.expansion.tree import Tree

__all__ = ["Guarantee", "Tree", "estimate_z", "optimum", "simulator_calls"]
