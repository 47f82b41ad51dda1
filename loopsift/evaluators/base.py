"""What every evaluator offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from loopsift.arrays import Floats
from loopsift.evaluators.scores import Layout, Scores
from loopsift.evaluators.structures import Structures
from loopsift.plants.plant import Plant
from loopsift.schema import Section

SettingsT = TypeVar("SettingsT", bound=Section)


@dataclass(frozen=True)
class Shape:
    """What a structure is, to one evaluator."""

    chooses: Literal["pairs", "outputs", "inputs"]
    sizes: range
    interactions: tuple[int, ...]
    own_pairing: bool = False  # it always finds the pairing and the mask itself


class Evaluator(ABC, Generic[SettingsT]):
    """Construction checks the plant and is cheap: heavy preparation waits for `prepare` or first use."""

    version: ClassVar[int]  # raise it whenever a score changes, so that stale scores are not reused
    settings_type: type[SettingsT]
    layout: Layout
    shape: Shape

    def __init__(self, plant: Plant, settings: SettingsT) -> None:
        self.plant, self.settings = plant, settings

    def prepare(self) -> None:
        """Do the one-off work now, so that it is not counted against a batch."""

    @abstractmethod
    def score(self, structures: Structures, cutoff: float = np.inf) -> Scores:
        """Rows in the order given. Structures proven to score above `cutoff` may be left out."""

    @abstractmethod
    def explain(self, score: Scores) -> dict[str, Any]:
        """All the detail behind one row, as JSON."""

    @abstractmethod
    def survey(self) -> dict[str, Any]:
        """What `check` shows about the plant, as JSON."""

    def baseline(self) -> dict[str, Any]:
        """Figures to compare the scores with, as JSON."""
        return {}

    def shortfall(self, scores: Scores) -> Floats:
        """How near each ruled-out row came to passing; less is nearer. It guides the genetic search."""
        return np.zeros(len(scores))
