"""What the linear and the nonlinear simulation of a closed loop share."""

from dataclasses import dataclass

import numpy as np

from loopsift.arrays import Floats
from loopsift.plants.plant import Plant
from loopsift.verify.controller import InternalModel
from loopsift.verify.scenario import Case
from loopsift.verify.simulation import Trace


@dataclass(frozen=True)
class LoopSetup:
    plant: Plant
    cvs: list[str]
    mvs: list[str]
    controller: InternalModel
    point: dict[str, float]  # where the plant rests
    saturating: bool = True

    @property
    def watched(self) -> list[str]:
        return self.cvs + [name for name in self.plant.limits if name not in (*self.cvs, *self.plant.inputs)]

    @property
    def rows(self) -> list[int]:
        return [self.plant.rows.index(name) for name in self.watched]

    @property
    def signals_at_rest(self) -> Floats:
        """The disturbances, then the setpoints."""
        nominal = self.plant.model.disturbances if self.plant.model else [0.0] * len(self.plant.disturbances)
        return np.array([*nominal, *(self.point[name] for name in self.cvs)])

    @property
    def room(self) -> tuple[Floats, Floats]:
        """How far each input may move down and up: to its limits, and to its bounds in the model."""
        ends = np.tile([-np.inf, np.inf], (len(self.mvs), 1))
        for j, name in enumerate(self.mvs if self.saturating else ()):
            bounds = self.plant.model.bounds[self.plant.inputs.index(name)] if self.plant.model else (None, None)
            both = np.array([self.plant.limits.get(name, ends[j]), bounds], dtype=float) - self.point[name]
            ends[j] = min(np.nanmax(both[:, 0]), 0), max(np.nanmin(both[:, 1]), 0)
        return ends[:, 0], ends[:, 1]

    def trace(self, case: Case, times: Floats, outputs: Floats, commands: Floats, shutdown: str | None = None) -> Trace:
        """From deviations, as (time, signal)."""
        signals, count = case.at(times) + self.signals_at_rest, len(self.plant.disturbances)
        moved = dict(zip(self.watched + self.mvs, np.hstack([outputs, commands.clip(*self.room)]).T, strict=True))
        names = dict.fromkeys([*self.watched, *self.mvs, *self.plant.limits])
        values = {name: self.point[name] + moved.get(name, 0 * times) for name in names}
        return Trace(
            case.name,
            times,
            values | dict(zip(self.plant.disturbances, signals.T, strict=False)),
            dict(zip(self.cvs, signals.T[count:], strict=True)),
            {name: self.point[name] + command for name, command in zip(self.mvs, commands.T, strict=True)},
            shutdown,
        )
