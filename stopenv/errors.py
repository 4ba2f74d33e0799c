"""The one exception that stands for bad input, and the wording shared by its messages."""

import difflib
from collections.abc import Iterable


class StopEnvError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class NonconformingError(StopEnvError):
    """A problem that breaks the contract in a way that would make results wrong."""


class UnlistedStateError(StopEnvError):
    """A state that a finite problem's transitions never reach."""


class ClusterError(StopEnvError):
    """A cluster that cannot do the work, which says nothing of the problem."""


class StopEnvWarning(UserWarning):
    """A result that deserves less trust than usual, or a plugin that did not load."""


def unknown(kind: str, name: object, known: Iterable[str]) -> StopEnvError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    choices = {choice.lower(): choice for choice in sorted(known)}
    typed = str(name).lower()

    def likeness(choice: str) -> float:  # one wrong letter is likelier than one too many
        return difflib.SequenceMatcher(None, typed, choice).ratio() + 0.1 * (
            len(choice) == len(typed)
        )

    nearest = sorted(
        difflib.get_close_matches(typed, choices, cutoff=0.5), key=likeness, reverse=True
    )
    hint = f" Did you mean {choices[nearest[0]]!r}?" if nearest else ""
    listing = ", ".join(choices.values()) or "none"
    return StopEnvError(f"Unknown {kind} {name!r}.{hint} Choices: {listing}.")
