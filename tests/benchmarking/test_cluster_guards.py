"""A cluster whose workers differ from the client."""

from dataclasses import replace

import pytest

import stopenv
from stopenv.runtime import processes, software

SUITE = 'agents = ["last"]\nseeds = 1\neffort = "low"\n[[problems]]\nenv = "HardInstance-v0"'


@pytest.mark.parametrize(("name", "words"), [("numpy", "has numpy"), ("code", "other code")])
def test_a_worker_with_other_software_is_refused(tmp_path, monkeypatch, name, words):
    def elsewhere(team, attempt, cells):
        for cell in cells:
            assert software.described().items() <= cell.context.items()
            yield cell, attempt(replace(cell, context=cell.context | {name: "0"}))

    monkeypatch.setattr(processes, "as_completed", elsewhere)
    (suite := tmp_path / "suite.toml").write_text(SUITE)
    result = stopenv.benchmark(suite, out=tmp_path / "out")
    assert words in result.to_dict()["problems"][0]["error"]
