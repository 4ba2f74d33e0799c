"""The package's exceptions and its warning, and the message for an unknown name."""

import difflib
from collections.abc import Iterable


class StopEnvError(ValueError):
    """The error for bad input, such as a wrong argument, a faulty problem or a damaged file.

    Its message names the cause and the remedy. It is a subclass of `ValueError`.
    """


class NonconformingError(StopEnvError):
    """The error for a problem whose code breaks the contract. `check` reports it as a fault."""


class UnlistedStateError(StopEnvError):
    """The error for a state that a policy does not know.

    A policy that is a table raises it for a state that its finite problem never reaches. It is a
    `StopEnvError`. When a policy file is loaded, the policy is tried on made-up states, and this
    error is ignored there.
    """


class ClusterError(StopEnvError):
    """The error for a cluster that cannot do the work. The problem itself is not at fault."""


class StopEnvWarning(UserWarning):
    """The warning for a result that deserves less trust than usual, or a plugin that did not load.

    It is a subclass of `UserWarning`. To make it an error, call `warnings.simplefilter("error",
    stopenv.StopEnvWarning)`.
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> StopEnvError:
    """Make the error for a wrong name, which lists the right ones and suggests the nearest.

    Parameters
    ----------
    kind : str
        What the name should stand for, such as `"agent"`.
    name : object
        The name that was given.
    known : iterable of str
        The valid names.

    Returns
    -------
    StopEnvError
        The error, for the caller to raise.

    Examples
    --------
    >>> from stopenv.toolkit import unknown
    >>> print(unknown("payoff", "putt", ["call", "put"]))
    Unknown payoff 'putt'. Did you mean 'put'? Choices: call, put.
    """
    choices = {choice.lower(): choice for choice in sorted(known)}
    typed = str(name).lower()

    def likeness(choice: str) -> float:
        # A wrong letter is likelier than an extra one, so a choice of the same length is favoured.
        bonus = 0.1 * (len(choice) == len(typed))
        return difflib.SequenceMatcher(None, typed, choice).ratio() + bonus

    close = difflib.get_close_matches(typed, choices, cutoff=0.5)
    hint = f" Did you mean {choices[max(close, key=likeness)]!r}?" if close else ""
    listing = ", ".join(choices.values()) or "none"
    return StopEnvError(f"Unknown {kind} {name!r}.{hint} Choices: {listing}.")
