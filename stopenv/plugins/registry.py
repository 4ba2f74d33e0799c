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
    """A class, or its address `module:Class`."""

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
    """Make a problem available under `id` to stopenv and to `gymnasium.make`.

    `problem` is a class, or its address `"module:Class"` to put off the import.
    `known_values` is a TOML file of published values to show beside results.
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
    """Make an `Agent` class, or its address `"module:Class"`, available under `name`."""
    if not isinstance(name, str) or not name or set(name) & set(",:= "):
        raise StopEnvError(f"{name!r} is not a valid agent name. Leave out spaces and `,:=`.")
    _enter(agents, "agent name", name, Entry(agent))


def find_problem(name: str) -> str | None:
    """The registered id that `name` stands for: `stopenv/` may be left off."""
    return next((id for id in (name, f"stopenv/{name}") if id in problems), None)


def unknown_problem(name: str) -> StopEnvError:
    return unknown("problem", name, (id.removeprefix("stopenv/") for id in problems))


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
    module, _, name = entry.address.rpartition(":")
    return name if module.startswith(addresses.FILE_MODULE) else entry.address
