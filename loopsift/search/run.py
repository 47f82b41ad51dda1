"""A run: its definition, its progress, and what the store says of it."""

from __future__ import annotations

import json
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from loopsift.errors import InputError
from loopsift.evaluators.problem import Problem, digest
from loopsift.evaluators.scores import CRASHED, UNSOLVED, Layout
from loopsift.search.settings import ADJUSTABLE, SearchSettings
from loopsift.search.space import Space
from loopsift.store.cache import Cache
from loopsift.store.connection import Store
from loopsift.store.lease import holder_of
from loopsift.store.runs import StoredRun
from loopsift.version import __version__

State = Literal["running", "interrupted", "finished"]


@dataclass(frozen=True)
class Definition:
    study: str
    fingerprint: str
    layout: Layout
    space: Space
    search: SearchSettings
    created: float = field(default_factory=time.time)
    version: str = __version__

    @property
    def identity(self) -> str:
        """Equal for two definitions of which one can carry on the other."""
        return digest([self.fingerprint, self.space.to_json(), self._search_without(*ADJUSTABLE)])

    @property
    def default_name(self) -> str:
        stem = "".join(c if c.isprintable() else "_" for c in self.study).strip(" -")[:100] or "study"
        return f"{stem}-{digest([self.identity, self._search_without('timeout', 'time_limit')])[:6]}"

    def encode(self) -> bytes:
        parts = {
            "layout": self.layout.to_json(),
            "space": self.space.to_json(),
            "search": self.search.model_dump(),
        }
        return json.dumps({**vars(self), **parts}).encode()

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Definition:
        return cls(
            data["study"],
            data["fingerprint"],
            Layout.from_json(data["layout"]),
            Space.from_json(data["space"]),
            SearchSettings.parse(data["search"], "search"),
            data["created"],
            data["version"],
        )

    def _search_without(self, *keys: str) -> dict[str, Any]:
        return self.search.model_dump(exclude=set(keys), exclude_defaults=True)


@dataclass(frozen=True)
class Progress:
    epoch: str  # of the cache that holds these scores
    counts: list[int]  # by code
    planned: int
    search: dict[str, Any] | None = None  # the strategy's state
    logs: dict[str, int] = field(default_factory=dict)  # the number of entries in each
    finished: bool = False
    rate: float = 0.0  # structures a second, lately
    seconds: float = 0.0  # of search, over all calls

    @property
    def settled(self) -> int:
        return sum(self.counts)

    @property
    def failed(self) -> int:
        return self.counts[UNSOLVED] + self.counts[CRASHED]

    @property
    def seconds_left(self) -> float | None:
        return 0.0 if self.finished else max(self.planned - self.settled, 0) / self.rate if self.rate else None

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()


@dataclass(frozen=True)
class Run:
    """A snapshot. Progress whose scores the store has lost counts as none."""

    stored: StoredRun
    definition: Definition
    progress: Progress
    cache: Cache | None
    scores_lost: bool

    @classmethod
    def of(cls, stored: StoredRun) -> Run:
        definition = Definition.from_json(stored.definition)
        cache = Cache.find(stored.store, definition.fingerprint)
        if stored.progress and cache and stored.progress["epoch"] == cache.epoch:
            return cls(stored, definition, Progress(**stored.progress), cache, False)
        nothing = Progress("", [0] * len(definition.layout.reasons), definition.space.total)
        return cls(replace(stored, progress=None), definition, nothing, cache, stored.progress is not None)

    @classmethod
    def load(cls, store: Store, name: str) -> Run:
        return cls.of(StoredRun.get(store, name))

    @property
    def name(self) -> str:
        return self.stored.name

    def state(self) -> State:
        if self.progress.finished:
            return "finished"
        if holder_of(self.stored):
            return "running"
        # It may have finished, and let go, since this snapshot.
        return "running" if Run.load(self.stored.store, self.name).progress.finished else "interrupted"

    def problem(self) -> Problem:
        return Problem.from_json(self.stored.problem())


def register(store: Store, name: str, definition: Definition, problem: Problem) -> Run:
    """The run of this name, made if it is new."""
    if StoredRun.find(store, name) is None:
        fields = {"definition": definition.encode(), "problem": json.dumps(problem.to_json()).encode()}
        StoredRun.create(store, name, fields)
    run = Run.load(store, name)
    if run.definition.identity != definition.identity:
        raise InputError(
            f"the run '{name}' already exists, with another plant, evaluator, space or search. Choose another --name, "
            "or remove it with `loopsift delete`; its scores stay cached."
        )
    return run
