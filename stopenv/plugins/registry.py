"""Problems and agents by name. Nothing is imported until it is used."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.envs.registration import parse_env_id

from stopenv.errors import StopEnvError, unknown
from stopenv.plugins import addresses


@dataclass(frozen=True)
class Entry:
    """A registered class or its address `module:Class`, with any file of known values."""

    target: Any
    known_values: Path | None = None

    def load(self) -> Any:
        return addresses.load(self.target) if isinstance(self.target, str) else self.target

    @property
    def address(self) -> str:
        return address_of(self.target)


problems: dict[str, Entry] = {}
agents: dict[str, Entry] = {}


def register(id: str, problem: Any, *, known_values: str | Path | None = None) -> None:
    """Register a problem under an id, for stopenv and for `gymnasium.make`.

    A package can do this whenever stopenv is imported, by naming a module that calls `register` in
    the entry-point group `stopenv.plugins`.

    Parameters
    ----------
    id : str
        A Gymnasium id, such as `"me/HouseSale-v0"`.
    problem : type or str
        The problem's class, or its address `"package.module:Class"`. An address puts off the import
        until the problem is used.
    known_values : str or Path, optional
        A TOML file of published values to show beside results. Each value is a table
        `[["me/HouseSale-v0"]]` with a `source`, the `params` that differ from the defaults, and
        either `value`, or `low` and `high`, or `low` alone. The problem must then be a dataclass.
        No solver reads these values.

    Raises
    ------
    StopEnvError
        If the id is invalid or is taken by another class or Gymnasium env, or if `problem` is
        neither a class nor an address. Registering the same class again is allowed.

    Examples
    --------
    >>> class Die(stopenv.Problem):
    ...     horizon = 2
    ...
    ...     def initial(self, n, rng):
    ...         return rng.integers(1, 7, n)
    ...
    ...     def advance(self, t, face, rng):
    ...         return rng.integers(1, 7, len(face))
    ...
    ...     def reward(self, t, face):
    ...         return face
    >>> stopenv.register("me/Die-v0", Die)
    >>> stopenv.make("me/Die-v0").horizon
    2
    """
    try:
        parse_env_id(id)
    except (gymnasium.error.Error, TypeError):
        raise StopEnvError(f"{id!r} is not a valid id. Write it like 'me/HouseSale-v0'.") from None
    if id in gymnasium.registry and id not in problems:
        raise StopEnvError(f"The id {id!r} is already taken in Gymnasium. Choose another.")
    _enter(problems, "id", id, Entry(problem, Path(known_values) if known_values else None))
    if id not in gymnasium.registry:
        gymnasium.register(
            id,
            entry_point="stopenv.resolve:create_env",
            vector_entry_point="stopenv.resolve:create_vector_env",
            kwargs={"stopenv_id": id},
        )


def register_agent(name: str, agent: Any) -> None:
    """Register an agent under a name.

    The name then works in `make_agent`, `compare`, suites and the command line. An agent must be
    registered before it can be saved or loaded.

    Parameters
    ----------
    name : str
        The name, with no space, comma, colon or equals sign.
    agent : type or str
        A subclass of `Agent`, or its address `"package.module:Class"`. An address puts off the
        import until the agent is used.

    Raises
    ------
    StopEnvError
        If the name is invalid or is taken by another class, or if `agent` is neither a class nor an
        address. Registering the same class again is allowed.

    Examples
    --------
    >>> class Above(stopenv.Agent):
    ...     def __init__(self, level=0.5):
    ...         self.level = level
    ...
    ...     def learn(self, training):
    ...         pass
    ...
    ...     def stops(self, t, observations):
    ...         return observations[:, 1] > self.level
    >>> stopenv.register_agent("above", Above)
    >>> stopenv.make_agent("above", level=0.8).level
    0.8
    """
    if not isinstance(name, str) or not name or set(name) & set(",:= "):
        raise StopEnvError(
            f"{name!r} is not a valid agent name. "
            "Use a name with no space, comma, colon or equals sign."
        )
    _enter(agents, "agent name", name, Entry(agent))


def find_problem(name: str) -> str | None:
    """The registered id that `name` stands for: `stopenv/` may be left off."""
    return next((id for id in (name, f"stopenv/{name}") if id in problems), None)


def unknown_problem(name: str) -> StopEnvError:
    error = unknown("problem", name, (id.removeprefix("stopenv/") for id in problems))
    return StopEnvError(
        f"{error} For a problem of your own, write file.py:Name, or module:Id-v0 if importing that "
        "module registers the id."
    )


def name_in(table: dict[str, Entry], instance: object) -> str | None:
    """The name under which the class of `instance` is registered."""
    address = address_of(type(instance))
    return next((name for name, entry in table.items() if entry.address == address), None)


def address_of(target: Any) -> str:
    if isinstance(target, str):
        return target
    named = target if hasattr(target, "__qualname__") else type(target)
    return f"{named.__module__}:{named.__qualname__}"


def _enter(table: dict[str, Entry], kind: str, name: str, entry: Entry) -> None:
    if not callable(entry.target) and ":" not in (entry.address if entry.target else ""):
        raise StopEnvError(f"Register {name!r} with a class, or its address 'module:Class'.")
    # The same class again is a notebook cell or an edited file run twice, not a clash.
    if name in table and _lineage(table[name]) != _lineage(entry):
        raise StopEnvError(
            f"The {kind} {name!r} is already taken by {table[name].address}. Choose another."
        )
    table[name] = entry


def _lineage(entry: Entry) -> str:
    """Identify an entry across edits of a user's file, which change the file's module name."""
    module, _, name = entry.address.rpartition(":")
    return name if module.startswith(addresses.FILE_MODULE) else entry.address
