"""Whole commands, from start to exit: the median of five."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import whole_process
from loopsift.store.embedded import EmbeddedServer
from loopsift.study.examples import FOLDER


def evaporator() -> float:
    with tempfile.TemporaryDirectory() as folder:
        seconds = whole_process("run", FOLDER / "evaporator.toml", "--store", folder)[0]
        EmbeddedServer(Path(folder).resolve()).stop()
        return seconds


def main() -> None:
    print(f"--help: {median(whole_process('--help')[0] for _ in range(5)):.2f} s")
    print(f"the evaporator example, on a new store: {median(evaporator() for _ in range(5)):.2f} s")
