"""ssd-nle on random 30 x 12 plants, decentralized, any number of loops: the proof beside the genetic search."""

import numpy as np

import loopsift
from benchmarks.common import timed_run


def wide_study(seed: int, size: float, like_inputs: bool = False, **search: object) -> loopsift.Study:
    generator = np.random.default_rng(seed)
    gains, disturbances = generator.normal(size=(30, 12)), generator.normal(size=(30, 4))
    return loopsift.Study(
        inputs=[f"u{j}" for j in range(12)],
        outputs=[f"y{i}" for i in range(30)],
        disturbances={f"d{k}": size for k in range(4)},
        G=gains,
        D=gains @ disturbances[:12] / 12**0.5 if like_inputs else disturbances,
        structure={"interaction": "decentralized"},
        evaluator={"kind": "ssd-nle"},
        search=search,
    )


def main() -> None:
    # Where the disturbances enter like inputs, many loops pay, and the proof is harder.
    for plant in ((0, 1.0, False), (1, 1.0, True), (2, 3.0, True)):
        seconds, result, (best,) = timed_run(wide_study(*plant, kind="exact", keep=1, time_limit=600), workers=2)
        _, _, (bred,) = timed_run(wide_study(*plant, kind="genetic"), top=1)
        print(
            f"size {plant[1]}{', like inputs' * plant[2]}: {result.search['space']:.3g} structures, "
            f"{result.search['unproven']:.3g} unproven "
            f"after {seconds:.0f} s on two cores; best {best.objective:.5g} with {len(best.cvs)} loops; GA "
            f"{bred.objective:.5g}",
            flush=True,
        )
