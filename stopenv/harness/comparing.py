"""`compare` and `evaluate`: agents' scores on the same paths."""

from collections.abc import Iterable, Mapping

from stopenv.core.budget.effort import Effort
from stopenv.environments.making import EnvLike, as_problem
from stopenv.harness.experiment import Experiment
from stopenv.harness.results.comparison import Comparison
from stopenv.harness.results.scores import Score
from stopenv.policies.agent import Agent
from stopenv.policies.lineup import AgentLike, lineup
from stopenv.policies.runner import AgentRunner, simulator_of
from stopenv.policies.training import checked_steps
from stopenv.problems.measures import Measures
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import with_fallbacks


def compare(
    env: EnvLike,
    agents: Iterable[AgentLike] | Mapping[str, AgentLike] | str,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
    steps: int | None = None,
    scheduler: str | None = None,
    measures: Measures | None = None,
) -> Comparison:
    """Score several agents on the same fresh paths, against one upper bound.

    Agents that are not yet fitted are trained first. Since all agents meet the same paths, the
    differences between them have much less noise than their values.

    Parameters
    ----------
    env : str, Path, class, Problem or gymnasium.Env
        The problem: a registered id, `"file.py:Name"`, `"package.module:Name"`, a `Problem` or an
        env, or the class of either. Use `make` to set its parameters, and `Recorded` for a log.
    agents : list, dict or str
        The agents. Each is anything that `make_agent` takes: a registered name, `"file.py:Name"`,
        the path of a saved policy, an `Agent` or its class, a trained Stable-Baselines3 model, or a
        function of `(t, observation)` that says whether to stop. The keys of a dict name the agents
        in the results. A string is split at commas.
    seed : int, default 0
        The seed of all random draws, 0 or more. The results do not depend on `jobs`.
    effort : {"low", "medium", "high"}, default "medium"
        How much work to spend. It sets the sample sizes for training and for evaluation.
    jobs : int, optional
        The number of cores to use. By default, or with -1, all available cores are used.
    paths : int, optional
        The number of evaluation paths, from 2 to 1 billion. By default the effort sets it.
    steps : int, optional
        The most simulator steps that each agent may use in training, 1 or more. A step advances one
        path by one date. By default only the effort limits the training.
    scheduler : str, optional
        The address of a Dask scheduler to simulate on, such as `"tcp://127.0.0.1:8786"`. This needs
        the `cluster` extra.
    measures : dict, list of str or str, optional
        Quantities to average at the stop, such as whether a machine had failed. A dict maps each
        name to a function of `(t, state)` that returns an array of shape (n,). A name alone stands
        for a method of the problem, or a column of a log or an env. The means are in
        `Score.measures`.

    Returns
    -------
    Comparison
        A `Score` for each agent, in the order given, and the upper bound on the optimal value.

    Raises
    ------
    StopEnvError
        If an argument is invalid, the problem fails the quick version of `check`, or an agent
        cannot play this kind of problem or was fitted to a problem of another shape.

    Warns
    -----
    StopEnvWarning
        If a score deserves less trust than usual, as when real episodes of an env contradict it.
        The warnings are also kept in `comparison.run.warnings`.

    Examples
    --------
    >>> def above_half(t, observation):  # an observation is [date, reward, ...]
    ...     return observation[1] > 0.5
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> comparison = stopenv.compare(env, ["expansion", above_half, "last"], effort="low")
    >>> [score.name for score in comparison.agents]
    ['expansion', 'above_half', 'last']
    >>> print(f"{comparison['above_half'].value.mean:.1f} of {comparison.upper.mean:.1f}")
    0.7 of 0.8
    """
    problem = as_problem(env)
    named = {name: AgentRunner(agent) for name, agent in lineup(agents, problem).items()}
    steps = checked_steps(steps)

    def attempt(workers: Workers) -> Comparison:
        experiment = Experiment(problem, seed, effort, paths, workers, measures=measures)
        for runner in named.values():
            experiment.admit(runner)
        for runner in named.values():
            experiment.prepare(runner, steps)
        evaluator = experiment.evaluator(named)
        evaluator.run(experiment.sizes.evaluation_paths)
        run, scores = experiment.record(evaluator), evaluator.scores()
        return Comparison(scores, scores[0].upper, run, problem)

    return with_fallbacks(attempt, jobs, scheduler)


def evaluate(
    env: EnvLike,
    agent: AgentLike,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
    measures: Measures | None = None,
) -> Score:
    """Score one agent on fresh paths, and bound its distance from the optimal value.

    Parameters
    ----------
    env : str, Path, class, Problem or gymnasium.Env
        The problem: a registered id, `"file.py:Name"`, `"package.module:Name"`, a `Problem` or an
        env, or the class of either. Use `make` to set its parameters, and `Recorded` for a log.
    agent : Agent, str, Path, class or callable
        Anything that `make_agent` takes. An `Agent` object that needs fitting must already be
        fitted. An agent that is given by its name or its class is trained first.
    seed : int, default 0
        The seed of all random draws, 0 or more. The results do not depend on `jobs`.
    effort : {"low", "medium", "high"}, default "medium"
        How much work to spend. It sets the sample sizes for training and for evaluation.
    jobs : int, optional
        The number of cores to use. By default, or with -1, all available cores are used.
    paths : int, optional
        The number of evaluation paths, from 2 to 1 billion. By default the effort sets it.
    measures : dict, list of str or str, optional
        Quantities to average at the stop, such as whether a machine had failed. A dict maps each
        name to a function of `(t, state)` that returns an array of shape (n,). A name alone stands
        for a method of the problem, or a column of a log or an env. The means are in
        `Score.measures`.

    Returns
    -------
    Score
        The agent's `value`, the `upper` bound on the optimal value, and their difference as
        `regret`.

    Raises
    ------
    StopEnvError
        If an `Agent` object is not fitted, or for any of the reasons that `compare` gives.

    Warns
    -----
    StopEnvWarning
        If the score deserves less trust than usual, as when real episodes of an env contradict it.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> agent = stopenv.make_agent("lsm").fit(env, effort="low")
    >>> score = stopenv.evaluate(env, agent, effort="low")
    >>> bool(score.regret.mean < 0.01)
    True
    """
    if isinstance(agent, Agent) and agent.needs_fitting:
        simulator_of(agent)  # raises if it is not fitted
    return compare(
        env, [agent], seed=seed, effort=effort, jobs=jobs, paths=paths, measures=measures
    ).agents[0]
