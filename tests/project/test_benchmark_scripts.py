"""Every script in benchmarks/ runs, at a tiny size."""

import pytest

from helpers import ROOT, python

SCRIPTS = sorted(
    path for path in (ROOT / "benchmarks").glob("*.py") if path.stem not in ("common", "peers")
)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_runs(script, tmp_path):
    result = python(script, "--tiny", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert any(character.isdigit() for character in result.stdout.strip().splitlines()[-1])
