"""Draws the README's picture, by running its first block of Python."""

import re
import shutil
import sys
from pathlib import Path

from common import ROOT, run, size

if __name__ == "__main__":
    block = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"))[0]
    print(run([sys.executable, "-c", block])[0])
    shutil.move("when.png", size(ROOT / "docs", Path()) / "when_to_stop.png")
