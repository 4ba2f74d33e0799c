"""Choosing where an env's episodes come from: copies, seeded replays, or live play."""

from stopenv.core.budget.pace import Pace
from stopenv.core.budget.time_limit import HINDSIGHT_RUN, TimeLimit
from stopenv.environments import wrappers
from stopenv.environments.ordinary import fidelity, logs
from stopenv.environments.ordinary.affording import attempt
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.driver import Driver, Episode
from stopenv.environments.ordinary.findings import TIME_IS_SHORT, Examined, Finding
from stopenv.environments.ordinary.side_effects import noting_side_effects
from stopenv.environments.ordinary.sources import Copies, Replays
from stopenv.environments.ordinary.survey import Survey
from stopenv.errors import NonconformingError
from stopenv.runtime.seeds import Seed

_PROTOCOL = "or give the env a method clone_and_continue(n, seed) that returns n copies of it"
_REPLAY_EPISODES = 20  # the least time that the check of replays takes, in real episodes


def by_copies(
    driver: Driver,
    copier: Copier,
    horizon: int,
    real: list[Episode],
    grown: list[logs.Address],
    trials: int,
    seed: Seed,
    pace: Pace,
) -> tuple[OrdinaryProblem | None, list[Finding]]:
    """Return the problem if copies behave as the env does, and otherwise None and the reason.

    `real` holds real episodes to compare with, and `grown` the containers that may be logs.
    """
    name = driver.name
    if not copier.clones_itself and (obstacles := copier.obstacles(driver.env)):
        remedy = f"move what cannot be copied out of the env, {_PROTOCOL}"
        return None, [Finding(f"{' and '.join(obstacles)} cannot be copied", remedy)]
    try:
        source = Copies(driver, copier, horizon)
        if not copier.clones_itself and not fidelity.exact_copies_agree(source, trials):
            cause = (
                f"a copy of {name} behaves differently from the original, either because some "
                "state is kept outside the env or because no seed fixes its random draws"
            )
            remedy = f"keep all state in attributes and draw from self.np_random, {_PROTOCOL}"
            return None, [Finding(cause, remedy)]
        for layer in wrappers.layers(source.latest):
            if hasattr(type(layer), "update_running_mean"):
                layer.update_running_mean = False
        fidelity.clear_logs(source, grown)
        source.seeded = copier.clones_itself or not fidelity.remembers(source, seeded=False)
        source.played_out = not source.seeded or fidelity.remembers(source, seeded=True)
        if fidelity.carries_over(source):
            cause = f"an episode of {name} depends on when the one before it was stopped"
            remedy = "make `reset` clear all that earlier episodes leave behind"
            return None, [Finding(cause, remedy, links_episodes=True)]
        source.chained = not fidelity.grows(source)
        problem = OrdinaryProblem(driver, source, "observed", pace)
        problem.entries_held = copier.footprint(source.latest) // 8
        first_way = real[:: len(driver.stops)]
        agree = source.played_out or fidelity.laws_agree(problem, first_way, seed)
    except NonconformingError:
        raise
    except Exception as error:  # the real env played these episodes without it
        cause = f"a copy of {name} raises {type(error).__name__} ({error})"
        return None, [Finding(cause, f"keep all state in plain attributes, {_PROTOCOL}")]
    if agree:
        with noting_side_effects() as events:
            problem.count_draws(4 * trials)
        problem.is_portable = source.is_portable = not (source.played_out or events)
        return problem, []
    cause = f"episodes from copies of {name} do not have the distribution of its real episodes"
    remedy = (
        "correct its clone_and_continue, __deepcopy__ or __getstate__, and do not set a constant "
        "seed in `reset`"
    )
    return None, [Finding(cause, remedy)]


def is_replayable(survey: Survey, driver: Driver, horizon: int, limit: TimeLimit) -> bool | None:
    """Whether a seed fixes an episode, or None if there is no time to check or to use replays."""

    def check() -> bool:
        # Copies are the better test of whether a stop affects the next episode, but a time limit
        # may skip that test.
        return survey.seeds_fix_episodes(horizon) and not (
            limit and survey.stops_carry_over(horizon)
        )

    episode, replay = driver.times.episode_seconds(horizon), driver.times.replay_seconds(horizon)
    if not limit.has_room_for(HINDSIGHT_RUN.seconds(horizon, episode, replay)):
        return None
    return attempt(
        driver, limit, "the check that seeds repeat episodes", _REPLAY_EPISODES * episode, check
    )


def by_replays(
    driver: Driver, horizon: int, replayable: bool | None, findings: list[Finding], pace: Pace
) -> Examined:
    """Return the problem of an env whose copies cannot be used, for the reason in `findings`."""
    # If episodes affect each other, only an agent's own run of them shows what it earns.
    carried = findings[0].links_episodes
    seeded = bool(replayable) and not carried
    source = Replays(driver, horizon, seeded)
    problem = OrdinaryProblem(driver, source, "hindsight" if seeded else None, pace)
    if carried or replayable or findings == [TIME_IS_SHORT]:
        return problem, findings
    if replayable is None:
        pace.limit.cut_short("the check that seeds repeat episodes")
        return problem, [*findings, TIME_IS_SHORT]
    unseeded = Finding(
        "the same seed gives different episodes", "make the seed of `reset` fix every random draw"
    )
    return problem, [*findings, unseeded]
