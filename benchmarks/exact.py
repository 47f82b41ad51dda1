"""ssd-nle on the two paper-sized examples, on one core: the exact search beside SCIP."""

import os

import loopsift
from benchmarks.common import one_core, timed_run
from loopsift.study.examples import FOLDER

# SCIP gets a thousand times our time on a sparse problem, and at most this on the others.
OTHER_SECONDS = float(os.environ.get("SCIP_SECONDS", "30"))


def main() -> None:
    timed_run(loopsift.load(FOLDER / "tennessee-eastman.toml"))  # the imports
    for name in ("tennessee-eastman", "wastewater"):
        for interaction in ("decentralized", "sparse", "full"):
            changes = {"structure.interaction": interaction, "search.keep": 1}
            with one_core():
                seconds, result, (best,) = timed_run(loopsift.load(FOLDER / f"{name}.toml", changes))
                limit = 1100 * seconds if interaction == "sparse" else OTHER_SECONDS
                changes |= {"search.kind": "miqp", "search.time_limit": limit}
                theirs, solved, found = timed_run(loopsift.load(FOLDER / f"{name}.toml", changes))
            verdict = "closed its gap" if solved.state == "finished" else "had no proof"
            print(
                f"{name}, {interaction}: {best.objective:.5g}, proven: {result.search['proven']}, in {seconds:.3f} s. "
                f"SCIP {verdict} after {theirs:.0f} s ({theirs / seconds:,.0f} times as long), "
                f"with {f'{found[0].objective:.5g}' if found else 'no answer'}",
                flush=True,
            )
