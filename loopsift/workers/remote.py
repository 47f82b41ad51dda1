"""What runs in a Ray worker. It keeps nothing but the evaluator of the last problem."""

import faulthandler
import os
from typing import Any

from threadpoolctl import threadpool_limits

from loopsift.evaluators.base import Evaluator
from loopsift.evaluators.problem import Problem
from loopsift.evaluators.tasks import Outcome, Task

_evaluators: dict[str, Evaluator[Any]] = {}


def run_task(fingerprint: str, problem: list[Any], task: Task | None, timeout: float) -> Outcome:
    """`problem` holds a reference into the object store, so that it is fetched only when it is new."""
    if fingerprint not in _evaluators:
        import ray

        fetched: Problem = ray.get(problem[0])
        evaluator = fetched.evaluator()
        evaluator.prepare()
        threadpool_limits(1)
        _evaluators.clear()
        _evaluators[fingerprint] = evaluator
    if task is None:
        return Outcome()
    # This timer needs no interpreter lock, so it ends a worker that hangs inside a solver too.
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        faulthandler.dump_traceback_later(timeout, exit=True, file=nowhere)
        try:
            return task.run_isolating_errors(_evaluators[fingerprint])
        finally:
            faulthandler.cancel_dump_traceback_later()
