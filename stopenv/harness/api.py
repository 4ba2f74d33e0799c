"""`solve`, `compare` and `evaluate`."""

from collections.abc import Iterable, Mapping
from typing import Any

from stopenv import limits
from stopenv.agent import Agent
from stopenv.effort import Effort
from stopenv.harness.arena import Arena
from stopenv.harness.lineup import AgentLike, lineup, make_agent
from stopenv.harness.results import Comparison, Score, Solution
from stopenv.resolve import EnvLike, as_problem
from stopenv.workers import Workers


def solve(
    env: EnvLike,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
) -> Solution:
    """Fit the expansion's policy, and bracket the optimal value on `paths` fresh paths."""
    with Workers(jobs) as workers:
        arena = Arena(env, seed, effort, paths, workers)
        agent: Any = make_agent("expansion")
        agent._train(arena.training())
        board = arena.scoreboard({"expansion": agent}, agent._martingale)
        board.run(arena.sizes.evaluation_paths)
        return Solution(board.scores()[0], arena.record(board))


def compare(
    env: EnvLike,
    agents: Iterable[AgentLike] | Mapping[str, AgentLike] | str,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
    steps: int | None = None,
) -> Comparison:
    """Score agents on the same fresh paths, after fitting those that are not fitted yet.

    `steps` limits the simulator steps that each may use in training.
    """
    problem = as_problem(env)
    named = lineup(agents, problem)
    steps = None if steps is None else limits.whole("steps", steps, 1, 10**15)
    with Workers(jobs) as workers:
        arena = Arena(problem, seed, effort, paths, workers)
        # Fitted agents first: a mismatch should show before any training.
        for agent in sorted(named.values(), key=lambda agent: agent._fitting is None):
            arena.prepare(agent, steps)
        board = arena.scoreboard(named, arena.martingale())
        board.run(arena.sizes.evaluation_paths)
        scores = board.scores()
        return Comparison(scores, scores[0].upper, arena.record(board), arena.simulator.problem)


def evaluate(
    env: EnvLike,
    agent: AgentLike,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
) -> Score:
    """Score one agent. An `Agent` object must be fitted; one given by name is fitted here."""
    if isinstance(agent, Agent) and agent._needs_fitting:
        _ = agent._simulator  # raises if it is not fitted
    return compare(env, [agent], seed=seed, effort=effort, jobs=jobs, paths=paths).agents[0]
