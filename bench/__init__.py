"""The benchmarks. Every ratio is of two timings taken side by side in one run."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # for the reference cases
