"""Timing, and the rows of the table."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil

SHARED = Path(os.environ.get("GPUEXC_SHARED") or Path(__file__).resolve().parents[2] / "shared")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    result: str
    target: str
    met: bool


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{value * 1e3:.3g} ms"


def speedup(work: str, ours: float, peer: str, theirs: float, target: float) -> Row:
    ratio = theirs / ours
    return Row(
        work,
        seconds(ours),
        f"{peer} {seconds(theirs)}",
        f"{ratio:.{1 + (ratio < 3)}f}x",
        f"{target:g}x",
        ratio >= target,
    )


def best_of(repeats: int, function: Callable[[], Any]) -> tuple[float, Any]:
    """The shortest wall time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "gpuexc", *map(str, arguments)]


def run_quietly(arguments: list[str], environment: dict[str, str] | None = None) -> None:
    finished = subprocess.run(arguments, capture_output=True, text=True, env=os.environ | (environment or {}))
    if finished.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed:\n{finished.stderr}")


def time_and_memory(arguments: list[str]) -> tuple[float, int]:
    """Wall time, and the peak resident bytes of the process and its workers together, sampled every 10 ms."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            peak = max(peak, sum(one.memory_info().rss for one in [process, *process.children(recursive=True)]))
        except psutil.Error:
            continue
        time.sleep(0.01)
    if process.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed")
    return time.perf_counter() - start, peak
