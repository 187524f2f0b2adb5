"""Runs every benchmark, and writes a page, its plots and a machine-readable copy."""

import argparse
import json
import time
from pathlib import Path

from bench import (
    ROOT,
    batches,
    calls,
    devices,
    edges,
    fitting,
    graphs,
    hard_posteriors,
    lattices,
    machine,
    page,
    panels,
    paper,
    peers,
    posterior,
    regions,
    roughness,
    solvers,
    speed,
    statsmodels_grid,
    terms,
    trust,
)

# In the order of the page. Each module has `run(quick)` and `describe(figures)`.
SECTIONS = {
    "terms": terms,
    "panels": panels,
    "lattices": lattices,
    "graphs": graphs,
    "batches": batches,
    "devices": devices,
    "peers": peers,
    "calls": calls,
    "fitting": fitting,
    "paper": paper,
    "trust": trust,
    "roughness": roughness,
    "edges": edges,
    "regions": regions,
    "statsmodels_grid": statsmodels_grid,
    "posterior": posterior,
    "hard_posteriors": hard_posteriors,
    "speed": speed,
    "solvers": solvers,
}
_HAVE_LARGEST = ("panels", "lattices")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small problems: shows that it all runs"
    )
    parser.add_argument("--output", type=Path, help="the folder; docs, or build/bench with --quick")
    parser.add_argument(
        "--only", nargs="*", choices=SECTIONS, help="keep the others' saved figures"
    )
    parser.add_argument(
        "--largest", action="store_true", help="add the models of a million parameters (16 GB)"
    )
    options = parser.parse_args()
    folder = options.output or ROOT / ("build/bench" if options.quick else "docs")
    folder.mkdir(parents=True, exist_ok=True)
    saved = folder / "benchmarks.json"
    partial = options.only is not None and saved.exists()
    figures = json.loads(saved.read_text()) if partial else {}
    setting = machine.describe() | {"quick": options.quick}
    if figures.setdefault("machine", setting) != setting:
        parser.error(f"{saved} is from another machine, versions or mode; leave out --only")
    for name in SECTIONS if options.only is None else options.only:
        began = time.perf_counter()
        size = {"largest": options.largest} if name in _HAVE_LARGEST else {}
        figures[name] = SECTIONS[name].run(options.quick, **size)
        saved.write_text(json.dumps(figures, indent=1, allow_nan=False) + "\n")
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
    print(*page.write(figures, SECTIONS, folder), sep="\n")
    print(f"wrote {folder / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
