"""Optimal stopping from a simulator: a near-optimal policy, and a bound on any agent's regret.

Start with `solve`, which takes a `Problem`, a Gymnasium env or a `Recorded` log. `compare` scores
several agents on the same paths, and `make` turns a problem into a Gymnasium env.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stopenv.environments.making import (
    MultipleStopping,
    Renewal,
    clone_and_continue,
    make,
    make_vec,
)
from stopenv.environments.renewal import RenewalEnv as _RenewalEnv  # noqa: F401 (registers it)
from stopenv.environments.single import StoppingEnv
from stopenv.environments.switching import SwitchingEnv as _SwitchingEnv  # noqa: F401 (registers it)
from stopenv.environments.vector import StoppingVectorEnv
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.plugins.discovery import load_plugins as _load_plugins
from stopenv.plugins.registry import register, register_agent
from stopenv.policies.agent import Agent
from stopenv.policies.planner import Planner
from stopenv.policies.training import Training
from stopenv.problems.choices import END
from stopenv.problems.finite import FiniteProblem, MarkovChain, ScenarioTree
from stopenv.problems.history import HistoryProblem
from stopenv.problems.paths import Paths
from stopenv.problems.problem import Problem
from stopenv.problems.running import RunningProblem
from stopenv.problems.switching import Switching
from stopenv.records.recorded import Recorded
from stopenv.runtime.estimates import Estimate

if TYPE_CHECKING:
    from stopenv.benchmarking.results_file import Benchmark, load_results
    from stopenv.benchmarking.running import benchmark
    from stopenv.benchmarking.write_report import write_report
    from stopenv.harness.checks.conformance import Conformance, assert_conforms, check
    from stopenv.harness.comparing import compare, evaluate
    from stopenv.harness.expanding import expand
    from stopenv.harness.results.comparison import Comparison
    from stopenv.harness.results.scores import Score
    from stopenv.harness.results.series import Series
    from stopenv.harness.results.solution import Solution
    from stopenv.harness.solving import solve
    from stopenv.plugins.listing import available
    from stopenv.policies.deciding import decide
    from stopenv.policies.lineup import load, make_agent

__version__ = "0.1.0"

__all__ = [
    "END",
    "Agent",
    "Benchmark",
    "Comparison",
    "Conformance",
    "Estimate",
    "FiniteProblem",
    "HistoryProblem",
    "MarkovChain",
    "MultipleStopping",
    "Paths",
    "Planner",
    "Problem",
    "Recorded",
    "Renewal",
    "RunningProblem",
    "ScenarioTree",
    "Score",
    "Series",
    "Solution",
    "StopEnvError",
    "StopEnvWarning",
    "StoppingEnv",
    "StoppingVectorEnv",
    "Switching",
    "Training",
    "assert_conforms",
    "available",
    "benchmark",
    "check",
    "clone_and_continue",
    "compare",
    "decide",
    "evaluate",
    "expand",
    "load",
    "load_results",
    "make",
    "make_agent",
    "make_vec",
    "register",
    "register_agent",
    "solve",
    "write_report",
]

# These modules bring in numba or pydantic, so they load on first use.
_LAZY = {
    "benchmarking.write_report": ("write_report",),
    "benchmarking.results_file": ("Benchmark", "load_results"),
    "benchmarking.running": ("benchmark",),
    "harness.checks.conformance": ("Conformance", "assert_conforms", "check"),
    "harness.comparing": ("compare", "evaluate"),
    "harness.expanding": ("expand",),
    "harness.results.comparison": ("Comparison",),
    "harness.results.scores": ("Score",),
    "harness.results.solution": ("Solution",),
    "harness.results.series": ("Series",),
    "harness.solving": ("solve",),
    "plugins.listing": ("available",),
    "policies.deciding": ("decide",),
    "policies.lineup": ("load", "make_agent"),
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f"stopenv.{module}"), name)
    raise AttributeError(f"module 'stopenv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_load_plugins()
