"""Prints each workload's time and peak memory beside its peers', as a Markdown table. Needs Linux or macOS.

Usage: python benchmarks/speed.py [WORKLOAD ...]

The `benchmarks` extra leaves out pygformula and pySEQTarget, which install a pandas before 3, and cleverly. Give each
an environment of its own. Name a workload as `trials_peer:pySEQTarget_glum` to run only that one of its peers.
"""

import gc
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from workloads import WORKLOADS

HERE, OURS = Path(__file__).parent, "causalregimes"


def run_here(name: str, tool: str, path: str) -> None:
    """Prints the seconds that a fit takes, then its estimates. A quick fit is warmed up, and its median taken."""
    workload, data, seconds = WORKLOADS[name], pd.read_pickle(path), []
    warnings.simplefilter("ignore")
    for module in peers.MODULES.get(tool, "").split():
        importlib.import_module(module)
    while len(seconds) < 12 and sum(seconds) < 8:
        gc.collect()
        start = time.perf_counter()
        found = workload.fit(data) if tool == OURS else getattr(peers, tool)(data, workload.options)
        seconds.append(time.perf_counter() - start)
    print(np.median(seconds[1:] or seconds), *found[0])


def measure(command: list[str]) -> tuple[float, float, list[float]]:
    """Seconds, the whole process's peak megabytes, and the estimates."""
    process = subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8")
    output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    seconds, *estimates = map(float, output.split())
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), estimates


def command_for(name: str, tool: str, folder: Path) -> list[str] | None:
    """None if the tool is not installed."""
    if tool == OURS or hasattr(peers, tool):
        path = folder / f"{tool if tool in peers.LAYOUTS else 'data'}.pickle"
        command = [sys.executable, __file__, "--fit", name, tool, str(path)]
        return command if importlib.util.find_spec(tool.partition("_")[0]) else None
    probe = ["Rscript", "-e", f"library({tool})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    pd.read_pickle(folder / "data.pickle").to_csv(folder / "data.csv", index=False)
    return ["Rscript", str(HERE / "peers.R"), tool, str(folder / "data.csv")]


def write_data(name: str, folder: Path) -> None:
    (data := WORKLOADS[name].data()).to_pickle(folder / "data.pickle")
    for tool in peers.LAYOUTS.keys() & WORKLOADS[name].peers:
        peers.LAYOUTS[tool](data).to_pickle(folder / f"{tool}.pickle")


def compare(folder: Path, name: str, *chosen: str) -> None:
    # Another process makes the data, since a child's peak memory starts from its parent's.
    subprocess.run([sys.executable, __file__, "--data", name, str(folder)], check=True)
    ours = None
    for tool in (OURS, *(chosen or WORKLOADS[name].peers)):
        if (command := command_for(name, tool, folder)) is None:
            print(f"| | {tool} | not installed | | |")
            continue
        seconds, memory, estimates = found = measure(command)
        ours = ours or found
        tolerances = {"rtol": 1e-4, "atol": peers.TOLERANCES.get(tool, WORKLOADS[name].tolerance)}
        np.testing.assert_allclose(estimates, ours[2], **tolerances, err_msg=f"{tool} gives other estimates")
        words, ratio = (WORKLOADS[name].words, "") if tool == OURS else ("", f"{seconds / ours[0]:.1f}")
        print(f"| {words} | {tool} | {seconds:.3g} | {ratio} | {memory:,.0f} |", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--fit", *arguments]:
            run_here(*arguments)
        case ["--data", name, folder]:
            write_data(name, Path(folder))
        case names:
            print("| Workload | Tool | Seconds | Times ours | Peak MB |\n|---|---|---|---|---|")
            with tempfile.TemporaryDirectory() as folder:
                for name in names or WORKLOADS:
                    compare(Path(folder), *name.split(":"))
