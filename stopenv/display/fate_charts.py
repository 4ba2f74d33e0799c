"""A chart of where a policy stopped each episode of a log, and of the life that was left."""

from typing import Any

import numpy as np

from stopenv.display.plot_style import STOP, new_axes, short, styled

_MOST = 150  # episodes; of more, an even sample by length is drawn
_USED, _LEFT, _FAILED = "#6FA8CF", "#D9D9D9", "#B00020"


@styled()
def fates_chart(fates: Any, title: str, unit: str, origin: float) -> Any:
    ranked = fates.sort_values("last_age", kind="stable")
    ranked = ranked.iloc[np.unique(np.linspace(0, len(ranked) - 1, _MOST).round().astype(int))]
    axes, rows = new_axes(7.2, 4.2), np.arange(len(ranked))
    ages, outcomes = ranked["age"].to_numpy(), ranked["outcome"].to_numpy()
    axes.barh(rows, ages - origin, 0.8, origin, color=_USED, label="life used")
    axes.barh(rows, ranked["last_age"] - ages, 0.8, ages, color=_LEFT, label="life left in the log")
    looks = {"stopped": ("o", STOP), "failed": ("X", _FAILED), "still running": (">", "#333333")}
    for outcome, (marker, colour) in looks.items():
        if count := int((fates["outcome"] == outcome).sum()):
            own, size = outcomes == outcome, 6 if outcome == "failed" else 3
            label = f"{outcome} ({count:,})"
            axes.plot(ages[own], rows[own], marker, color=colour, ms=size, label=label)
    shown = f"{len(ranked)} of " * (len(ranked) < len(fates))
    axes.set(xlabel=short(unit, 40), ylabel=f"{shown}{len(fates):,} episodes, by length", yticks=[])
    axes.legend(loc="lower right", frameon=False)
    axes.figure.suptitle(f"What happened to each episode: {short(title, 40)}")
    return axes.figure
