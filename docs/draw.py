"""Runs the code of the pages that save a picture, and so redraws those in docs/images."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    for page in [DOCS / "tutorial.md", *sorted(DOCS.glob("examples/*.md"))]:
        blocks = re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)
        with contextlib.chdir(DOCS / "images"):
            exec("\n".join(blocks), {})
    for saved in DOCS.glob("images/*.npz"):
        saved.unlink()
