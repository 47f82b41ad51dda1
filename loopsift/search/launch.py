"""Takes a stored run to its end: holds its lease, chooses the workers, and runs the coordinator."""

import logging
from dataclasses import dataclass, replace
from typing import Any

from loopsift.errors import InputError, LoopsiftError
from loopsift.evaluators.base import Evaluator
from loopsift.evaluators.problem import Problem
from loopsift.search.coordinator import Coordinator, Observer
from loopsift.search.estimate import estimate_seconds, warn_if_days
from loopsift.search.interrupts import remembered_interrupts
from loopsift.search.journal import Journal
from loopsift.search.run import Progress, Run
from loopsift.search.settings import SearchSettings
from loopsift.search.strategy import Strategy, make_strategy, strategy_class
from loopsift.store.cache import Cache
from loopsift.store.lease import Lease
from loopsift.workers.base import Workers, usable_cores
from loopsift.workers.local import InProcess

_WORTH_A_CLUSTER_SECONDS = 30.0
_LOG = logging.getLogger("loopsift")


@dataclass(frozen=True)
class Placement:
    """Where to score. With neither set, the size of the job decides."""

    workers: int | None = None
    ray: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.ray is not None:
            raise InputError("workers and a Ray address exclude each other. Give one of them.")
        if self.workers is not None and (type(self.workers) is not int or self.workers < 1):
            raise InputError(f"workers is {self.workers!r}, but it must be a whole number above 0.")


@dataclass(frozen=True)
class Effort:
    computed: int = 0
    seconds: float = 0.0


def carry_out(
    run: Run,
    problem: Problem,
    settings: SearchSettings,
    placement: Placement,
    observer: Observer,
    evaluator: Evaluator[Any] | None = None,
) -> Effort:
    if _is_complete(run, problem, settings):
        return Effort()
    store = run.stored.store
    store.warn_of_risks()
    with remembered_interrupts() as check_interrupt, Lease(run.stored) as lease:
        run = Run.load(store, run.name)
        if _is_complete(run, problem, settings):
            return Effort()
        evaluator = evaluator or problem.evaluator()
        cache = Cache.open(store, problem.fingerprint, evaluator.layout, evaluator.baseline)
        strategy = make_strategy(run.definition.space, settings, evaluator)
        valid = run.progress.epoch == cache.epoch
        if run.stored.progress and not valid:
            _LOG.warning("This loopsift scores differently from the one that began the run, so it starts again.")
        progress = run.progress
        if not valid or strategy.replays or progress.finished:
            progress = Progress(cache.epoch, [0] * len(cache.layout.reasons), 0, seconds=progress.seconds)
        strategy.begin(cache, progress.search)
        progress = replace(progress, planned=strategy.planned(), rate=0.0)

        definition = replace(run.definition, fingerprint=problem.fingerprint, layout=cache.layout, search=settings)
        opening = {"definition": definition.encode()}
        if run.progress.finished:
            opening["progress"] = replace(run.progress if strategy.replays else progress, finished=False).encode()
        journal = Journal(cache, run.stored.key, lease.token)
        coordinator = Coordinator(strategy, cache, journal, progress, run.progress.settled * valid, observer)
        try:
            with _workers(placement, problem, strategy, progress) as workers:
                journal.commit([], opening)
                observer(progress)
                coordinator.run(workers, settings.time_limit, check_interrupt)
        except KeyboardInterrupt:
            # What is already scored still goes to the store.
            try:
                journal.close()
            except LoopsiftError as error:
                _LOG.warning("The last batches were not stored: %s", error)
            raise
        except Exception:
            journal.close()
            raise
        journal.close()
    return Effort(coordinator.computed, coordinator.seconds)


def _is_complete(run: Run, problem: Problem, settings: SearchSettings) -> bool:
    before = run.definition.search
    longer = (settings.generations, settings.stall) != (before.generations, before.stall)
    return (
        run.progress.finished
        and not run.progress.failed
        and run.definition.fingerprint == problem.fingerprint
        and not (longer and strategy_class(settings.kind).replays)
    )


def _workers(placement: Placement, problem: Problem, strategy: Strategy, progress: Progress) -> Workers:
    evaluator, left = strategy.evaluator, progress.planned - progress.settled
    if not strategy.distributes:
        return InProcess(evaluator)
    cores = placement.workers or usable_cores()
    undecided = placement == Placement() and cores > 1
    seconds = estimate_seconds(strategy, left, thorough=undecided)
    if undecided and seconds < _WORTH_A_CLUSTER_SECONDS:
        cores = 1
    if placement.ray is None:
        warn_if_days(strategy, left, seconds, cores)
        if cores == 1:
            return InProcess(evaluator)

    from loopsift.workers.cluster import RayWorkers
    from loopsift.workers.session import joined_ray, local_ray

    session = local_ray(cores) if placement.ray is None else joined_ray(placement.ray)
    workers = RayWorkers(session, problem, evaluator.layout, strategy.settings.timeout)
    if placement.ray is not None:
        try:
            workers.start()
        except BaseException:
            workers.close()
            raise
        warn_if_days(strategy, left, seconds, workers.slots)
    return workers
