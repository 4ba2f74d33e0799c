"""A chart of where a policy stopped each episode of a log, and of the life that was left."""

from typing import Any

import numpy as np

from stopenv.display.plot_style import STOP, Captioned, new_axes, short, styled

_MOST = 150  # episodes; of more, an even sample by length is drawn
_USED, _LEFT = "#6FA8CF", "#D9D9D9"
_MARKERS = {  # the shape, colour and size for each outcome
    "stopped": ("o", STOP, 3),
    "failed": ("X", "#B00020", 6),
    "reached the end": ("s", "#333333", 2.5),
    "still running": (">", "#333333", 3),
}


@styled()
def episodes_chart(episodes: Any, unit: str, origin: float) -> Captioned:
    """A bar for each row of `Solution.episodes`. Ages are in this `unit`, from this `origin`."""
    ranked = episodes.sort_values(["last_age", "age"], kind="stable")
    ranked = ranked.iloc[np.unique(np.linspace(0, len(ranked) - 1, _MOST).round().astype(int))]
    axes, rows = new_axes(7.2, 4.2), np.arange(len(ranked))
    ages, outcomes = ranked["age"].to_numpy(), ranked["outcome"].to_numpy()
    height = 0.8 if len(ranked) < 60 else 1.0  # thinner gaps would shimmer
    axes.barh(rows, ages - origin, height, origin, color=_USED, label="under the policy")
    axes.barh(rows, ranked["last_age"] - ages, height, ages, color=_LEFT, label="rest of the log")
    for outcome, (marker, colour, size) in _MARKERS.items():
        if count := int((episodes["outcome"] == outcome).sum()):
            own, label = outcomes == outcome, f"{outcome} ({count:,})"
            axes.plot(ages[own], rows[own], marker, color=colour, ms=size, label=label)
    shown = f"{len(ranked)} of " * (len(ranked) < len(episodes))
    axes.set(
        xlabel=short(unit, 40), ylabel=f"{shown}{len(episodes):,} held-out episodes", yticks=[]
    )
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    caption = (
        "Each bar is a held-out episode. It is blue for as long as the policy lets it run, and "
        "grey from there to its last row in the log."
    )
    return Captioned(axes.figure, caption, "What happened to each episode")
