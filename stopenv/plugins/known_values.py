"""Published and exact values, kept as data for display. No solver reads them."""

import tomllib
from dataclasses import dataclass

from stopenv.plugins import parameters, registry


@dataclass(frozen=True)
class KnownValue:
    """The optimum lies from `low` to `high`; `high` is None where only a policy is known."""

    low: float
    high: float | None
    source: str

    def __str__(self) -> str:
        if self.high is None:
            return f"at least {self.low:g} ({self.source})"
        span = f"{self.low:.7g}" + (f" to {self.high:.7g}" if self.high != self.low else "")
        return f"{span} ({self.source})"


def known_values(id: str) -> list[tuple[dict[str, object], KnownValue]]:
    """Each known value of a registered problem, with the parameters that differ from defaults."""
    path = registry.problems[id].known_values
    rows = tomllib.loads(path.read_text("utf-8-sig")).get(id, []) if path else []
    return [
        (
            row.get("params", {}),
            KnownValue(
                row.get("value", row.get("low")), row.get("value", row.get("high")), row["source"]
            ),
        )
        for row in rows
    ]


def known_value(id: str | None, params: dict[str, object]) -> KnownValue | None:
    """The known value of a registered problem with exactly these parameters, if there is one."""
    if id is None:
        return None
    defaults = parameters.defaults(registry.problems[id].load())
    return next((known for own, known in known_values(id) if defaults | own == params), None)
