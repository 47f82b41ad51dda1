"""What the benchmarks share."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import loopsift
from loopsift.evaluators.structures import FULL
from loopsift.search.records import Record
from loopsift.store.embedded import EmbeddedServer

BENCH = Path(__file__).with_name("bench-20x8.toml")


@contextmanager
def fresh_store() -> Iterator[Path]:
    """Durable and empty, with its server already up."""
    with tempfile.TemporaryDirectory() as folder:
        server = EmbeddedServer(Path(folder).resolve())
        server.ensure_running()
        try:
            yield server.folder
        finally:
            server.stop()


@contextmanager
def one_core() -> Iterator[None]:
    """For this process and all that it starts, the store's server included."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(before)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def timed_run(study: loopsift.Study, top: int = 20, **options: Any) -> tuple[float, loopsift.Result, list[Record]]:
    """The whole call on an empty store: preparation, search, storing, and reading the best back."""
    with fresh_store() as store:
        started = time.perf_counter()
        result = loopsift.run(study, store=store, **({"workers": 1} | options))
        best = result.top(top)
        return time.perf_counter() - started, result, best


def time_baseline(study: loopsift.Study, score: Callable[..., float | None], count: int) -> float:
    """Seconds a structure, on a uniform sample of the space. Prints how its losses compare with ours."""
    space, generator, seconds, errors, differing = study._strategy.space, np.random.default_rng(0), 0.0, [], 0
    shares = generator.multinomial(count, [space.count(group) / space.total for group in space.groups])
    for group, share in zip(space.groups, shares, strict=True):
        if share:
            sample = space.sample(group, share, generator)
            started = time.perf_counter()
            losses = [score(*pair, group.interaction == FULL) for pair in zip(sample.cvs, sample.mvs, strict=True)]
            seconds += time.perf_counter() - started
            theirs, ours = np.array(losses, dtype=float), study._evaluator.score(sample).rows["objective"]
            differing += int((np.isnan(theirs) != np.isnan(ours)).sum())
            errors += abs(theirs / ours - 1)[~np.isnan(theirs + ours)].tolist()
    print(f"  ({count} sampled: {differing} differ on ok; the losses differ by {np.median(errors):.0e} at the median)")
    return seconds / count


def whole_process(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of one command."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "loopsift", *map(str, arguments)]
    # Through a small parent, since a child inherits its parent's peak memory.
    watcher = (
        "import os, subprocess as s, sys; _, code, use = os.wait4(s.Popen(sys.argv[1:], stdout=-3, stderr=-3).pid, 0)"
    )
    watcher += "; print(use.ru_maxrss); sys.exit(bool(code))"
    peak = subprocess.run([sys.executable, "-S", "-c", watcher, *command], check=True, capture_output=True).stdout
    return time.perf_counter() - started, int(peak) / 1024
