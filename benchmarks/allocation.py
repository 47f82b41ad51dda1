"""The allocator's time for a sample beside SciPy's, and both allocators on the Tennessee Eastman simulator."""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

import loopsift
from benchmarks.common import fresh_store, one_core
from loopsift.arrays import Floats
from loopsift.study.examples import FOLDER


def _scipy(effectiveness: Floats, method: str) -> Callable[[Floats], Floats]:
    matrix, last = np.vstack([1e3 * effectiveness, np.eye(8)]), np.zeros(8)

    def allocate(commands: Floats) -> Floats:
        ends = np.maximum(last - 0.05, -1), np.minimum(last + 0.05, 1)
        last[:] = lsq_linear(matrix, np.append(1e3 * commands, np.zeros(8)), ends, method=method).x
        return last.copy()

    return allocate


def timing() -> None:
    generator = np.random.default_rng(0)
    effectiveness = generator.normal(size=(4, 8))
    commands = 3 * np.sin(np.outer(np.arange(3000), generator.uniform(0.005, 0.03, 4)))
    ours, means = loopsift.Allocator(effectiveness, -1, 1, rate=0.05), []
    for name, allocate in (
        ("Allocator", ours),
        ("lsq_linear", _scipy(effectiveness, "trf")),
        ("lsq_linear, bvls", _scipy(effectiveness, "bvls")),
    ):
        times, most = [], 0
        for command in commands:
            started = time.perf_counter()
            allocate(command)
            times.append(time.perf_counter() - started)
            most = max(most, ours.iterations)
        means.append(np.mean(times))
        extra = f"at most {most} iterations" if allocate is ours else f"{means[-1] / means[0]:.1f} times as long"
        print(f"{name}: {means[-1] * 1e6:.0f} us on average, {max(times) * 1e6:.0f} us at worst; {extra}")


def main() -> None:
    with one_core():
        timing()
    with fresh_store() as store:
        run = loopsift.run(FOLDER / "tennessee-eastman-allocation.toml", store=store).run
        for name in ("disturbances", "tight-limits", "setpoints"):
            facts = loopsift.simulate(
                run, scenario=FOLDER / f"{name}.scenario.toml", simulator="tennessee-eastman", store=store
            ).to_dict()
            for case in facts["cases"]:
                errors = ", ".join(f"{cv} {value:.3g}" for cv, value in case["iae"].items())
                print(
                    f"{name}, {case['case']}: {case['shutdown'] or 'no shutdown'}; IAE {errors}; energy "
                    f"{sum(case['energy'].values()):.4g}"
                )
