"""Runs every benchmark, and writes a page, its plots and a machine-readable copy."""

import argparse
import json
import os
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from bench import ROOT, devices, machine

# In the order of the page. Each is a module with `run(quick)` and `describe(figures)`, and is
# imported only when it is needed, as are its peers.
SECTIONS = (
    "terms",
    "panels",
    "lattices",
    "graphs",
    "batches",
    "real_batches",
    "batch_inference",
    "h100",
    "peers",
    "calls",
    "fitting",
    "overhead",
    "paper",
    "trust",
    "roughness",
    "edges",
    "runaways",
    "regions",
    "statsmodels_grid",
    "posterior",
    "hard_posteriors",
    "speed",
    "solvers",
)
_HAVE_LARGEST = ("panels", "lattices")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small problems: shows that it all runs"
    )
    parser.add_argument("--output", type=Path, help="the folder; docs, or build/bench with --quick")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=(*SECTIONS, "devices"),
        help="keep the others' saved figures; devices, which has its own page, runs only if named",
    )
    parser.add_argument(
        "--largest", action="store_true", help="add the models of a million parameters (16 GB)"
    )
    parser.add_argument("--parts", nargs="+", choices=devices.PARTS, help="of the section devices")
    parser.add_argument(
        "--patience", type=float, default=240, help="seconds after which such a part is given up"
    )
    options = parser.parse_args()
    # The work is done in child processes. By default, the first to touch a GPU takes most of it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    setting = machine.describe() | {"quick": options.quick}
    folder = options.output or ROOT / ("build/bench" if options.quick else "docs")
    chosen = SECTIONS if options.only is None else options.only
    if chosen != ["devices"]:
        _write_page([name for name in chosen if name != "devices"], folder, setting, options)
    if "devices" in chosen:
        if options.output is None and not devices.has_accelerator(setting):
            folder = ROOT / "build/bench"
        if failed := devices.run(
            options.parts or [*devices.PARTS], folder, setting, options.patience
        ):
            sys.exit(f"These parts failed: {', '.join(failed)}")


def _write_page(
    names: list[str], folder: Path, setting: dict[str, Any], options: argparse.Namespace
) -> None:
    from bench import page

    folder.mkdir(parents=True, exist_ok=True)
    saved = folder / "benchmarks.json"
    before = json.loads(saved.read_text()) if saved.exists() else {"machine": setting}
    figures = {"machine": setting} if options.only is None else before
    if figures["machine"]["quick"] != options.quick:
        sys.exit(f"{saved} is from a run {'without' if options.quick else 'with'} --quick")
    for name in names:
        began = time.perf_counter()
        size = {"largest": options.largest} if name in _HAVE_LARGEST else {}
        found, where = import_module(f"bench.{name}").run(options.quick, **size), setting
        if not found:  # it cannot run here, and keeps any figures that it had
            found, where = before.get(name, {}), before.get("elsewhere", {}).get(name, setting)
        figures[name], figures.setdefault("elsewhere", {})[name] = found, where
        if where == figures["machine"]:
            del figures["elsewhere"][name]
        saved.write_text(json.dumps(figures, indent=1, allow_nan=False) + "\n")
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
    print(*page.write(figures, SECTIONS, folder), sep="\n")
    print(f"wrote {folder / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
