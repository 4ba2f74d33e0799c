"""Every script in benchmarks/ runs, at a tiny size."""

import pytest

from helpers import ROOT
from scripts import output_of

SCRIPTS = sorted(
    path
    for path in (ROOT / "benchmarks").glob("*.py")
    if path.stem not in ("common", "peers", "stored")
)


@pytest.mark.long
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_runs(script, tmp_path):
    last_line = output_of(script, "--tiny", cwd=tmp_path).strip().splitlines()[-1]
    assert any(character.isdigit() for character in last_line)
