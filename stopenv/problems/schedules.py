"""Finds the dead ends of a switching problem, from a sample of paths.

A *schedule* is a sequence of open actions that finishes an episode, and a dead end is a date and a
mode with no schedule. Actions that lead to one are closed, so that no policy can enter it. Where
that rests on rewards of -inf, `SwitchingGraph` checks it again on every batch of the run.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.core.graph import CLOSED, END
from stopenv.errors import NonconformingError
from stopenv.problems.choices import Choice, Choices
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State

_DEAD, _RISKY, _SAFE = range(3)  # A mode has a schedule on no path, on some, or on all.
_SHOWN_ACTIONS = 6  # A message lists at most so many.


@dataclass(frozen=True)
class Schedules:
    """The feasible actions. Arrays have shape (dates, actions, modes), unless stated otherwise."""

    actions: list[str]
    stated: Array  # The next modes that the problem gives.
    targets: Array  # The same, but `CLOSED` before a dead end, and `END` at the horizon.
    by_mode: Array  # Shape (dates, actions). Whether the reward has a row for each mode.
    shut: Array  # The actions that were closed only because they paid -inf on the whole sample.
    reached: Array  # Shape (dates, modes). Whether some schedule visits the mode.


class _Date(NamedTuple):
    targets: dict[str, Array]
    by_mode: dict[str, bool]
    opens: dict[str, Array]  # Shape (modes,). Whether the action is open on some path.
    status: Array  # Shape (modes,). Each is `_DEAD`, `_RISKY` or `_SAFE`.


def find_schedules(choices: Choices, path: list[State]) -> Schedules:
    """Close the dead ends. It raises if there is no schedule, or if one depends on the path."""
    dates: list[_Date] = []
    for t in reversed(range(len(path))):
        found = choices.at(t, path[t])
        _require_small(choices, len(path), len(found))
        dates.append(_examined(choices, found, path[t], dates[-1].status if dates else None))
    dates.reverse()
    actions = list(dict.fromkeys(name for date in dates for name in date.targets))
    _require_small(choices, len(path), len(actions))
    m = choices.modes
    stated = np.array([[d.targets.get(a, np.full(m, CLOSED)) for a in actions] for d in dates])
    opens = np.array([[d.opens.get(a, np.zeros(m, bool)) for a in actions] for d in dates])
    by_mode = np.array([[d.by_mode.get(a, False) for a in actions] for d in dates])
    if not actions:
        raise NonconformingError(
            f"{choices.name}.choices gives no action at any date. Return at least one, as in "
            '{"wait": (mode, 0.0)}.'
        )
    by_mode[-1] = True  # The final rewards, which are added there, differ by mode.
    status = np.array([date.status for date in dates])

    ends = stated.copy()
    ends[-1][ends[-1] != CLOSED] = END
    reached = _reached(choices.start, np.where(opens, ends, CLOSED))
    if status[0, choices.start] == _DEAD:
        raise _no_schedule(choices, actions, stated, reached, path)
    if (risks := np.argwhere(reached & (status == _RISKY))).size:
        raise stuck(choices, actions, risks[-1, 0], risks[-1, 1], stated)
    later = np.take_along_axis(np.roll(status, -1, 0)[:, None], ends.clip(0), axis=2)
    leads_on = (ends == END) | ((ends >= 0) & (later == _SAFE))
    is_safe = (status == _SAFE)[:, None]
    targets = np.where(leads_on & is_safe, ends, CLOSED)
    # If such an action were open, a dead mode would have a schedule or a risky one be reached.
    matters = np.where(is_safe, (ends >= 0) & (later == _RISKY), leads_on)
    shut = matters & ~opens & reached[:, None]
    return Schedules(actions, stated, targets, by_mode, shut, _reached(choices.start, targets))


def _require_small(choices: Choices, dates: int, actions: int) -> None:
    size = actions * choices.modes
    if size > limits.MODE_ACTIONS or dates * size > limits.EDGES:
        raise NonconformingError(
            f"{choices.name} has {choices.modes:,} modes, {actions:,} actions and {dates:,} dates. "
            f"Modes times actions may be at most {limits.MODE_ACTIONS:,}, and modes times actions "
            f"times dates at most {limits.EDGES:,}. Use a coarser grid of modes, or fewer dates."
        )


def _examined(
    choices: Choices, found: dict[str, Choice], state: State, later: Array | None
) -> _Date:
    """One backward step. `later` is each mode's status at the next date, or None at the horizon."""
    m, n = choices.modes, states.count(state)
    best, opens = np.zeros((m, 1), np.int8), {}
    final = choices.final(state) if later is None else None
    for name, (targets, rewards) in found.items():
        is_open = (targets != CLOSED)[:, None] & (rewards != -np.inf)
        if later is not None:
            status = np.where(targets == END, _SAFE, later[targets.clip(0)])
        else:
            status = np.full(m, _SAFE)
            is_open = is_open & (with_final(targets, np.zeros((m, 1)), final) != -np.inf)
        opens[name] = is_open.any(axis=1)
        best = np.maximum(best, is_open * status[:, None].astype(np.int8))
    least, most = np.broadcast_to(best, (m, n)).min(axis=1), best.max(axis=1)
    by_mode = {name: len(each.rewards) > 1 for name, each in found.items()}
    targets_of = {name: each.targets for name, each in found.items()}
    return _Date(targets_of, by_mode, opens, np.where(least == _SAFE, _SAFE, most.clip(max=_RISKY)))


def with_final(targets: Array, rewards: Array, final: Array | None) -> Array:
    """An action's `rewards` at the horizon, with the `final` reward of its next mode."""
    if final is None:
        return rewards
    own = np.broadcast_to(final, (len(targets), final.shape[1]))[targets.clip(0)]
    return rewards + np.where((targets >= 0)[:, None], own, 0.0)


def _reached(start: int, targets: Array) -> Array:
    """Which modes an episode can be in at each date, shape (dates, modes)."""
    reached = np.zeros((len(targets), targets.shape[2]), bool)
    reached[0, start] = True
    for t, own in enumerate(targets[:-1]):
        following = own[:, reached[t]]
        reached[t + 1, following[following >= 0]] = True
    return reached


def _no_schedule(
    choices: Choices, actions: list[str], stated: Array, reached: Array, path: list[State]
) -> NonconformingError:
    t = int(np.flatnonzero(reached.any(axis=1))[-1])
    mode, found, causes = int(reached[t].argmax()), choices.at(t, path[t]), []
    for action, target in list(zip(actions, stated[t, :, mode], strict=True))[:_SHOWN_ACTIONS]:
        if action not in found:
            causes.append(f"{action!r} is not listed")
        elif target == CLOSED:
            causes.append(f"{action!r} leads out of range")
        elif found[action].rewards[mode % len(found[action].rewards)].max() == -np.inf:
            causes.append(f"{action!r} pays -inf")
        else:
            causes.append(
                f"{action!r} leads to {choices.label(target)}, whose final_reward is -inf"
            )
    return NonconformingError(
        f"{choices.name} has no feasible schedule from {choices.label(choices.start)}: none gets "
        f"past date {t}. There, in {choices.label(mode)}, {'; '.join(causes)}. Open an action "
        "there, with a penalty if need be."
    )


def stuck(
    choices: Choices, actions: Sequence[str], t: int, mode: int, stated: Array
) -> NonconformingError:
    """The error for a mode that is a dead end on some paths only."""
    names = [repr(a) for a, to in zip(actions, stated[t, :, mode], strict=True) if to != CLOSED]
    return NonconformingError(
        f"In {choices.name}, {choices.label(mode)} at date {t} is a dead end on some paths and not "
        f"on others. On those paths, each of {', '.join(names[:_SHOWN_ACTIONS])} pays -inf or "
        "cannot lead to a lawful end of the episode. Give that mode an action that is always open, "
        "with a penalty."
    )
