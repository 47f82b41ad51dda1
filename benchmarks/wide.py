"""ssd-nle on random 30 x 12 plants, decentralized, any number of loops: the proof beside the genetic search."""

import numpy as np

import loopsift
from benchmarks.common import timed_run


def wide_study(seed: int, size: float, **search: object) -> loopsift.Study:
    generator = np.random.default_rng(seed)
    return loopsift.Study(
        inputs=[f"u{j}" for j in range(12)],
        outputs=[f"y{i}" for i in range(30)],
        disturbances={f"d{k}": size for k in range(4)},
        G=generator.normal(size=(30, 12)),
        D=generator.normal(size=(30, 4)),
        structure={"interaction": "decentralized"},
        evaluator={"kind": "ssd-nle"},
        search=search,
    )


def main() -> None:
    # The larger the disturbances, the more loops pay, and the harder the proof.
    for seed, size in enumerate((0.3, 1.0, 3.0)):
        seconds, result, (best,) = timed_run(wide_study(seed, size, kind="exact", keep=1, time_limit=600), workers=2)
        _, _, (bred,) = timed_run(wide_study(seed, size, kind="genetic"), top=1)
        print(
            f"disturbances of size {size}: {result.search['space']:.3g} structures, "
            f"{result.search['unproven']:.3g} unproven "
            f"after {seconds:.0f} s on two cores; best {best.objective:.5g} with {len(best.cvs)} loops; GA "
            f"{bred.objective:.5g}",
            flush=True,
        )
