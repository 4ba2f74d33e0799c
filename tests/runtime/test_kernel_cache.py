"""A cached kernel is compiled again when one that it calls, in another file, has changed."""

import subprocess
import sys

import pytest

HEAD = "from stopenv.toolkit import kernel\n"


@pytest.mark.long
def test_a_change_to_a_called_kernel_is_noticed(tmp_path):
    (tmp_path / "outer.py").write_text(f"{HEAD}from inner import f\n@kernel\ndef g(): return f()\n")
    for value in (1, 22):
        (tmp_path / "inner.py").write_text(f"{HEAD}@kernel\ndef f(): return {value}\n")
        command = [sys.executable, "-c", "import outer; print(outer.g())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == value
