import os
import subprocess
import sys
import warnings

import pytest
from hypothesis import settings

os.environ["STOPENV_PROGRESS"] = "0"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process, and gives its status and output."""
    from stopenv.cli.app import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["stopenv", *map(str, arguments)])
        monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return subprocess.CompletedProcess(arguments, stopped.value.code or 0, out, err)

    return run
