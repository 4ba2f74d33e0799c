"""A cluster whose workers differ from the client."""

from dataclasses import replace

import pytest

import stopenv
from stopenv.benchmarking import executors
from stopenv.benchmarking.cells import attempt
from stopenv.runtime import software

SUITE = 'agents = ["last"]\nseeds = 1\neffort = "low"\n[[problems]]\nenv = "HardInstance-v0"'


@pytest.mark.parametrize(("name", "words"), [("numpy", "has numpy"), ("code", "other code")])
def test_a_worker_with_other_software_is_refused(tmp_path, monkeypatch, name, words):
    def elsewhere(cells, scheduler):
        for cell in cells:
            assert software.described().items() <= cell.context.items()
            yield cell, attempt(replace(cell, context=cell.context | {name: "0"}))

    monkeypatch.setattr(executors, "on_cluster", elsewhere)
    (suite := tmp_path / "suite.toml").write_text(SUITE)
    result = stopenv.benchmark(suite, out=tmp_path / "out", scheduler="a mock")
    assert words in result.to_dict()["problems"][0]["error"]
