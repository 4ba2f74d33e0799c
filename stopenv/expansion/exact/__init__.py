"""The expansion and the optimum of a finite problem, with no sampling (the paper's section 3)."""
