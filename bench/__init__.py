"""Benchmarks. `python -m bench` runs them all and writes docs/benchmarks.md."""

import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"

sys.path.insert(0, str(ROOT / "examples"))  # the models are those of the examples
