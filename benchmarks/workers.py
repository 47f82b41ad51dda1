"""Two Ray workers against one process, on a job of over a minute."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import loopsift
from benchmarks.common import BENCH, timed_run


def _search(workers: int) -> tuple[float, float, list[float]]:
    changes = {"structure.loops": [1, 5], "structure.exclude": ["y18", "y19", "y20"]}
    seconds, result, best = timed_run(loopsift.load(BENCH, changes), workers=workers)
    return result.seconds, seconds, [record.objective for record in best]


def main() -> None:
    loopsift.load(BENCH)._evaluator.prepare()  # compiles the kernel if need be
    one, two = _search(1), _search(2)
    print(f"one process: {one[0]:.1f} s; two Ray workers: {two[0]:.1f} s, and {two[1]:.1f} s with start-up")
    print(f"speed-up: {one[0] / two[0]:.2f}; the same best: {one[2] == two[2]}")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        both = max(seconds for seconds, _, _ in pool.map(_search, (1, 1)))
    print(f"two such processes side by side, with no Ray: {both:.1f} s, so this machine allows {2 * one[0] / both:.2f}")
