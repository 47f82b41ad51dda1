"""A model at steady state as a nonlinear program, min f(x) with h(x) = 0 and g(x) <= r, and IPOPT on it."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from loopsift.arrays import Floats
from loopsift.plants.economics.base import Side
from loopsift.plants.model import Model
from loopsift.plants.symbolic import column, expressions, one_sided_rows

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
IPOPT_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "acceptable_tol": 1e-8,
        "acceptable_constr_viol_tol": 1e-8,
        "bound_relax_factor": 0.0,
        "max_iter": 1000,
        "max_wall_time": 20.0,
    },
}


class Outcome(NamedTuple):
    status: str
    point: Floats
    equation_multipliers: Floats
    multipliers: Floats

    @property
    def solved(self) -> bool:
        return self.status in SOLVED


class NonlinearProgram:
    """The rows of g are the limits' sides, the model's inequalities, then its variables' bounds."""

    def __init__(self, model: Model, sides: list[Side]) -> None:
        self.x = casadi.SX.sym("x", len(model.variables))
        variables = casadi.vertsplit(self.x)
        values = expressions(model, variables, model.disturbances, [0.0] * len(model.states))
        self.f = -values[model.cost] if model.maximise else values[model.cost]
        self.h = column([values[node] for node in model.equations])
        self.named = column([values[node] for node in model.named.values()])

        general, bounds = one_sided_rows(model, sides, variables, values)
        self._general = len(general)
        self.g = column([row.sign * row.value for row in general + bounds])
        self.room = np.array([row.sign * row.end for row in general + bounds], dtype=float)
        self._bounded = np.nonzero(np.isfinite(model.ranges.T))[0]
        self._bound_sign = np.array([row.sign for row in bounds])
        self._lower, self._upper = model.ranges

    def minimise(self, room: Floats, start: Floats) -> Outcome:
        return self._run(self._optimiser, room, x0=start, lbx=self._lower, ubx=self._upper)

    def stretch(self, tightening: Floats, start: Floats) -> tuple[float, Outcome]:
        """The largest part of a tightening, up to 2, that leaves a feasible point.

        This problem is always feasible, so its answer is firmer than a solver's giving up.
        """
        outcome = self._run(
            self._stretcher,
            self.room,
            x0=np.append(start, 0.0),
            lbx=[*self._lower, -1.0],
            ubx=[*self._upper, 2.0],
            p=tightening[: self._general],
        )
        return float(outcome.point[-1]), outcome._replace(point=outcome.point[:-1])

    @cached_property
    def _optimiser(self) -> Any:
        problem = {"x": self.x, "f": self.f, "g": casadi.vertcat(self.h, self._general_rows)}
        return casadi.nlpsol("optimum", "ipopt", problem, IPOPT_OPTIONS)

    @cached_property
    def _stretcher(self) -> Any:
        part, tightening = casadi.SX.sym("part"), casadi.SX.sym("tightening", self._general)
        constraints = casadi.vertcat(self.h, self._general_rows + part * tightening)
        problem = {"x": casadi.vertcat(self.x, part), "p": tightening, "f": -part, "g": constraints}
        return casadi.nlpsol("stretch", "ipopt", problem, IPOPT_OPTIONS)

    @property
    def _general_rows(self) -> Any:
        return column(casadi.vertsplit(self.g)[: self._general])

    def _run(self, solver: Any, room: Floats, **arguments: Any) -> Outcome:
        zeros = np.zeros(self.h.numel())
        found = solver(
            lbg=np.append(zeros, np.full(self._general, -np.inf)),
            ubg=np.append(zeros, room[: self._general]),
            **arguments,
        )
        point, of_rows, of_bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        multipliers = np.append(of_rows[len(zeros) :], of_bounds[self._bounded] * self._bound_sign)
        return Outcome(solver.stats()["return_status"], point, of_rows[: len(zeros)], np.maximum(multipliers, 0))
