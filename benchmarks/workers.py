"""Two Ray workers against one process, on a job of over a minute."""

import loopsift
from benchmarks.common import BENCH, timed_run


def main() -> None:
    changes = {"structure.loops": [1, 5]}
    loopsift.load(BENCH, changes)._evaluator.prepare()
    runs = [timed_run(loopsift.load(BENCH, changes), workers=n) for n in (1, 2)]
    for count, (seconds, result, _) in enumerate(runs, 1):
        print(
            f"{count} worker(s): {result.counts['total']:,} structures in {result.seconds:.1f} s, "
            f"{seconds:.1f} s with start-up"
        )
    (whole_one, one, best_one), (whole_two, two, best_two) = runs
    print(
        f"speed-up: {one.seconds / two.seconds:.2f}, or {whole_one / whole_two:.2f} with start-up; "
        f"the same best: {best_one == best_two}"
    )
