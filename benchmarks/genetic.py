"""The genetic search at its defaults on 816,780 structures, for 20 seeds, beside random search."""

import numpy as np

import loopsift
from benchmarks.common import BENCH, fresh_store, timed_run


def main() -> None:
    (optimum,) = timed_run(loopsift.load(BENCH, {"search.keep": 1}))[2]
    study = loopsift.load(BENCH)
    space, gaps, budgets = study._strategy.space, [], []
    with fresh_store() as store:
        for seed in range(20):
            result = loopsift.run(
                loopsift.load(BENCH, {"search.kind": "genetic", "search.seed": seed}), workers=1, store=store
            )
            budgets.append(result.counts["total"])
            # The same number of distinct structures, drawn uniformly.
            drawn, first, least = np.random.default_rng(seed).choice(space.total, budgets[-1], replace=False), 0, np.inf
            for group in space.groups:
                own = drawn[(drawn >= first) & (drawn < first + space.count(group))] - first
                first += space.count(group)
                if len(own):
                    least = np.nanmin(
                        study._evaluator.score(space.structures(group, own)).rows["objective"], initial=least
                    )
            gaps.append([result.best.objective / optimum.objective - 1, least / optimum.objective - 1])
    most = max(budgets)
    print(f"scored: {np.median(budgets):,.0f} at the median, at most {most:,} ({most / space.total:.2%} of the space)")
    for name, gap in zip(("genetic", "random"), np.transpose(gaps), strict=True):
        print(f"{name}: the optimum for {(gap < 1e-9).sum()} of 20 seeds; {gap.mean():.1%} above it on average")
