"""`decide`: a policy's decision for each running episode of a table."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stopenv.core.graph import CONTINUE
from stopenv.core.information import OBSERVED
from stopenv.core.policy import Policy
from stopenv.core.process import DATE
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.policies.agent import Agent
from stopenv.policies.lineup import load
from stopenv.policies.runner import AgentRunner
from stopenv.records.rows import Rows
from stopenv.records.tables import Table
from stopenv.runtime.states import Array

if TYPE_CHECKING:
    import pandas as pd


def decide(
    policy: Agent | str | Path,
    table: Any,
    *,
    episode: str | None = None,
    date: str | None = None,
    reward: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header: bool | None = None,
) -> "pd.DataFrame":
    """Decide whether each running episode of a table should stop at its last row.

    Parameters
    ----------
    policy : Agent, str or Path
        A fitted agent, or the path of a saved one. It must be for a problem with one stop.
    table : DataFrame, str or Path
        The running episodes, as a data frame or a CSV, Parquet or `.xlsx` file. It needs every row
        of each episode from its first date on, in the columns that the policy learned from. It
        needs no reward if that was not observed in training, or was computed from amounts such as
        `running_reward`.
    episode : str, optional
        The column that names each row's episode. By default it is the one used in training, or else
        `"episode"`. If the policy learned from no such column and the table has none, the table is
        one episode.
    date : str, optional
        The column of dates. By default it is the one used in training, or else `"date"`.
    reward : str, optional
        The column that holds the reward of stopping at each row. By default it is the one used in
        training, or else `"reward"`.
    encoding : str, optional
        The encoding of a text file, such as `"cp1251"`. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are written as text. By default it is detected.
    date_format : str, optional
        The format of dates that are written as text, such as `"%d/%m/%Y"`. By default it is
        detected.
    header : bool, optional
        Whether a file has a row of column names. By default it is as in training, or else True.

    Returns
    -------
    pandas.DataFrame
        One row for each episode, with its `episode`, the `date` of its last row, the `decision`
        (`"stop"` or `"continue"`) and the `margin`. The margin is the reward less the continuation
        value, so it is positive for a stop. It is `inf` at or past the horizon, `-inf` where a stop
        is not allowed, and NaN if the agent has no margins.

    Raises
    ------
    StopEnvError
        If the table cannot be read, lacks a column, or misses a row of an episode. Also if the
        policy is not fitted, is a planner, is for several stops or switching, or was fitted to an
        env whose reward is not observed.

    Warns
    -----
    StopEnvWarning
        If the table could be read but looks doubtful, or if an episode is stopped only because it
        has reached the horizon.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = np.arange(2_000)
    >>> offers = np.random.default_rng(0).random(len(rows))
    >>> log = pd.DataFrame({"episode": rows // 5, "date": rows % 5, "reward": offers})
    >>> agent = stopenv.make_agent("lsm").fit(log, effort="low")
    >>> running = pd.DataFrame({"episode": [1, 1, 2], "date": [0, 1, 0], "reward": [0.3, 0.9, 0.1]})
    >>> stopenv.decide(agent, running)["decision"].tolist()
    ['stop', 'continue']
    """
    import pandas as pd

    runner = AgentRunner(policy if isinstance(policy, Agent) else load(policy))
    process, layout = runner.fitting.process, runner.fitting.layout or {}
    process.require_one_stop("Deciding on a table")
    is_hidden = process.information.estimates_reward
    if runner.plans or (is_hidden and not runner.fitting.sketch):
        needs = "the simulator's state" if runner.plans else "the env's own steps"
        raise StopEnvError(
            f"The agent {runner.name} cannot decide from a table, because it needs {needs}. "
            "Play it on the env with agent.controller()."
        )
    given = {"episode": episode, "date": date, "reward": reward}
    roles = {role: name or layout.get(role, role) for role, name in given.items()}
    optional = ["episode"] * (episode is None and "episode" not in layout)
    spelling = (
        encoding,
        decimal,
        date_format,
        layout.get("header", True) if header is None else header,
    )
    read = Table.running(table, roles, optional, spelling, layout, is_hidden)
    rows = read.rows
    _require_whole(rows, layout.get("first_date"), layout.get("step"))
    values, names = read.observed_as(layout)
    if len(names) != process.shape[1] - 2:
        raise StopEnvError(
            f"The agent {runner.name} takes {process.shape[1] - 2} numbers besides the reward, but "
            f"{rows.sheet.source} has {len(names)}: {', '.join(names)}. Give the columns that "
            "it learned from."
        )
    shown = np.column_stack([0 * rows.order, read.paid.rewards, values])
    stops, margins = _at_last_rows(runner, shown, rows.firsts, rows.lengths)
    if read.paid.open_rows is not None:  # a row with no reward allows no stop
        is_open = read.paid.open_rows[rows.firsts + rows.lengths - 1]
        stops, margins = stops & is_open, np.where(is_open, margins, -np.inf)
    if not process.graph.is_endless and (count := np.sum(stops & (rows.lengths > process.horizon))):
        warnings.warn(
            f"The policy knows no episode of more than {process.horizon + 1:,} rows, so it stops "
            f"any that has so many, whatever its readings. That holds for {count:,} here, with an "
            "infinite margin. Judge those by other means.",
            StopEnvWarning,
            stacklevel=2,
        )
    last = rows.order[rows.firsts + rows.lengths - 1]
    own = {
        r: rows.sheet.columns[n].take(last).to_pylist()
        for r, n in rows.roles.items()
        if r != "reward"
    }
    return pd.DataFrame(own | {"decision": np.where(stops, "stop", "continue"), "margin": margins})


def _require_whole(rows: Rows, first_date: float | None, step: float | None) -> None:
    """Refuse an episode with a missing row, since a row's date is its place in its episode."""
    for message in rows.warnings:
        warnings.warn(message, StopEnvWarning, stacklevel=3)
    if first_date is not None and (late := rows.dates.keys[rows.firsts] != first_date).any():
        what = f"begins an episode, but those in training began at {first_date:g}. Give every row."
        raise rows.sheet.fault(rows.roles["date"], rows.order[rows.firsts[late.argmax()]], what)
    before, steps = rows.steps()
    if step is not None and (uneven := steps != step).any():
        what = f"is not {step:g} after the row before, as all were in training. Give every row."
        raise rows.sheet.fault(rows.roles["date"], rows.order[before[uneven.argmax()] + 1], what)


def _at_last_rows(
    runner: AgentRunner, shown: Array, firsts: Array, lengths: Array
) -> tuple[Array, Array]:
    """Whether each episode stops at its last row, and its margin, each of shape (episodes,).

    At the horizon and past it, an episode stops. The margin is NaN if the agent gives none.
    """
    agent, fitting, graph = runner.agent, runner.fitting, runner.fitting.process.graph
    stops, margins = np.ones(len(firsts), bool), np.full(len(firsts), np.inf)

    def at_last_row(t: int, episodes: Array, observations: Array, state: None) -> Array:
        """Ask the agent only at last rows. The earlier rows only update the information state."""
        wanted = np.zeros(len(episodes), bool)
        if (last := lengths[episodes] == t + 1).any():
            own, has_margins = observations[last], type(agent).margins is not Agent.margins
            wanted[last] = runner.stops(t, episodes[last], own, state)
            margins[episodes[last]] = (
                agent.margins(*runner.as_learned(t, own)) if has_margins else np.nan
            )
        return wanted

    size = fitting.process.observation_size
    policy = Policy(at_last_row, graph, len(firsts), fitting.summary or OBSERVED, size)
    for t in range(lengths.max() if graph.is_endless else min(lengths.max(), graph.horizon)):
        going = np.flatnonzero(lengths > t)
        observations, last = shown[firsts[going] + t], lengths[going] == t + 1
        observations[:, DATE] = t
        is_open = graph.open_in(graph.date_of(t), observations)
        stops[going[last]] = policy.step(t, going, observations, None, is_open)[last] != CONTINUE
        if is_open is not None:
            margins[going[last & ~is_open[0]]] = -np.inf
    return stops, margins
