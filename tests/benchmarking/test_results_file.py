"""A damaged `results.json` is refused with the place of the fault."""

import json
import re

import pytest

import stopenv
from helpers import ROOT

FREE = ("params", "settings", "versions")  # their keys are the user's, or the packages'
OPTIONAL = ("notes", "real_value", "episodes")


def stored(version):
    return json.loads((ROOT / f"tests/fixtures/version-{version}/results.json").read_text())


def places(value, name=""):
    """Each container, with a key in it and that key's place. The first item stands for a list."""
    for key in list(value) if isinstance(value, dict) else range(len(value))[:1]:
        place = f"{name}[{key}]" if isinstance(key, int) else f"{name}.{key}".lstrip(".")
        yield value, key, place
        is_free = key in FREE or place in ("suite.agents", "suite.problems")
        if isinstance(value[key], dict | list) and not is_free:
            yield from places(value[key], place)


@pytest.mark.parametrize("version", [1, 2])
def test_any_key_that_is_missing_or_of_another_type(version, tmp_path):
    content = stored(version)

    def assert_refused(place):
        (tmp_path / "results.json").write_text(json.dumps(content))
        with pytest.raises(stopenv.StopEnvError, match=f"damaged.*{re.escape(place)}"):
            stopenv.load_results(tmp_path)

    for holder, key, place in places(content):
        value = holder[key]
        for wrong in ([[]] if not isinstance(value, list) else {"a": 1}, 7, "7"):
            same = type(wrong) is type(value) or (wrong == 7 and type(value) is float)
            if not same and (value is not None or wrong == [[]]):
                holder[key] = wrong
                assert_refused(place)
        if isinstance(holder, dict) and key not in OPTIONAL:
            del holder[key]
            assert_refused(place)
        holder[key] = value


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda problem: problem.update(upper=None), "does not fit its upper_kind"),
        (lambda problem: [a.update(verdict="tie") for a in problem["agents"]], "verdict is best"),
        (lambda problem: problem["agents"][0]["regions"]["rows"].pop(), "do not fit its edges"),
        (
            lambda problem: problem["agents"][0]["seeds"].extend(problem["agents"][1]["seeds"]),
            "seeds",
        ),
        (lambda problem: problem["known"].update(other=1), "known.other"),
    ],
)
def test_parts_that_do_not_fit_together(damage, words, tmp_path):
    content = stored(1)
    damage(content["problems"][0])
    (tmp_path / "results.json").write_text(json.dumps(content))
    with pytest.raises(stopenv.StopEnvError, match=words):
        stopenv.load_results(tmp_path)


def test_json_that_is_nested_without_end(tmp_path):
    (tmp_path / "results.json").write_text("[" * 200_000)
    with pytest.raises(stopenv.StopEnvError, match="damaged"):
        stopenv.load_results(tmp_path)
