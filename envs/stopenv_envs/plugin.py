"""Registers the built-in problems, as any other plugin would."""

from pathlib import Path

import stopenv

_PROBLEMS = {
    "MaxCall": "options",
    "Bermudan": "options",
    "Offers": "offers",
    "HardInstance": "hard_instance",
    "Secretary": "classical",
    "BestChoice": "classical",
    "Robbins": "classical",
    "FractionalBrownian": "fractional",
    "RoughBergomi": "rough_bergomi",
    "Heston": "heston",
    "Asian": "options",
    "Swaption": "swaption",
    "Swing": "swing",
    "ChangePoint": "detection",
    "Seizure": "detection",
    "Statins": "statins",
    "Storage": "switching",
    "Mine": "switching",
    "Plant": "switching",
    "JobSearch": "endless",
    "BusEngines": "endless",
    "GammaWear": "endless",
}

for _name, _module in _PROBLEMS.items():
    stopenv.register(
        f"stopenv/{_name}-v0",
        f"stopenv_envs.{_module}:{_name}",
        known_values=Path(__file__).with_name("known_values.toml"),
    )
