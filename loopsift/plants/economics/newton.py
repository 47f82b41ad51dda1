"""Newton's method on the optimality conditions of a nonlinear program, for a given active set."""

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from loopsift.arrays import Flags, Floats, Ints
from loopsift.plants.economics.nlp import NonlinearProgram, Outcome

_CONVERGED = 1e-12
_CHORD_STEPS = 60
_NEWTON_STEPS = 15


class Iterate(NamedTuple):
    """Rows of z = [x, multipliers of h, multipliers of g], with f and g there, all scaled."""

    z: Floats
    cost: Floats
    constraints: Floats
    converged: Flags


class Conditions:
    """The conditions in units in which the variables, rows and cost are of size one at `near`."""

    def __init__(self, program: NonlinearProgram, near: Floats, start: Floats) -> None:
        self.size, self.equations = program.x.numel(), program.h.numel()
        stacked = casadi.vertcat(program.f, program.h, program.g)
        slopes = abs(casadi.Function("slopes", [program.x], [casadi.jacobian(stacked, program.x)])(near).full())
        self.variable_scale = _variable_sizes(np.maximum(abs(near), abs(start)), slopes[1 : 1 + self.equations])
        sizes = (slopes * self.variable_scale).max(1)
        # At an unconstrained optimum the cost has no slope, only curvature.
        curvature = casadi.Function("curvature", [program.x], [casadi.hessian(program.f, program.x)[0]])(near)
        sizes[0] = max(sizes[0], (abs(curvature.full()) * np.outer(self.variable_scale, self.variable_scale)).max())
        sizes[sizes == 0] = 1.0
        self.cost_scale, self._all_scales, self.row_scale = sizes[0], sizes[1:], sizes[1 + self.equations :]

        z = casadi.SX.sym("z", self.size + len(sizes) - 1)
        x = z[: self.size]
        scaled = casadi.substitute(stacked, program.x, x * self.variable_scale) / sizes
        lagrangian = casadi.dot(scaled, casadi.vertcat(1, *casadi.vertsplit(z)[self.size :]))
        residual = casadi.densify(casadi.gradient(lagrangian, z))
        self._residual = _Rowwise(casadi.Function("residual", [z], [casadi.vertcat(residual, scaled[0])]))
        jacobian = casadi.jacobian(residual, z)
        self._jacobian = _Rowwise(casadi.Function("jacobian", [z], [jacobian]))
        self._pattern = tuple(np.array(indices, dtype=int) for indices in jacobian.sparsity().get_triplet())
        self.first_row = self.size + self.equations
        self._total = z.numel()
        # The directions that the equations leave free.
        along = self.jacobian(np.append(near / self.variable_scale, np.zeros(len(sizes) - 1)))
        self.tangent = np.linalg.svd(along[self.size : self.first_row, : self.size])[2][self.equations :].T

    def pack(self, outcome: Outcome) -> Floats:
        multipliers = np.append(outcome.equation_multipliers, outcome.multipliers)
        return np.append(outcome.point / self.variable_scale, multipliers * self._all_scales / self.cost_scale)

    def at(self, z: Floats, converged: Flags) -> Iterate:
        values = self._residual(z)
        return Iterate(z, values[:, -1], values[:, self.first_row : -1], converged & np.isfinite(values).all(1))

    def gradient(self, z: Floats) -> Floats:
        return self._residual(z[None])[0, : self.size]

    def jacobian(self, z: Floats) -> Floats:
        dense = np.zeros((self._total, self._total))
        dense[self._pattern] = self._jacobian(z[None])[0]
        return dense

    def factorise(self, z: Floats, active: Flags) -> Any:
        """The LU factors of the conditions' Jacobian at z, or None where it is singular."""
        place = np.full(self._total, -1)
        unknowns = self._unknowns(active)
        place[unknowns] = np.arange(len(unknowns))
        rows, columns = place[self._pattern[0]], place[self._pattern[1]]
        values = self._jacobian(z[None])[0]
        kept = (rows >= 0) & (columns >= 0)
        if not np.isfinite(values[kept]).all() or active.sum() > self.tangent.shape[1]:
            return None
        starts = np.searchsorted(columns[kept], np.arange(len(unknowns) + 1))
        try:
            return splu(sparse.csc_array((values[kept], rows[kept], starts), shape=(len(unknowns),) * 2))
        except RuntimeError:
            return None

    def is_minimum(self, factors: Any) -> bool:
        """The second-order condition: the inverse of the reduced Hessian has no negative eigenvalue."""
        directions = np.zeros((factors.shape[0], self.tangent.shape[1]))
        directions[: self.size] = self.tangent
        curvature = directions.T @ factors.solve(directions)
        if not np.isfinite(curvature).all():
            return False
        return bool(np.linalg.eigvalsh(curvature).min() >= -1e-8 * max(abs(curvature).max(), 1.0))

    def chord(self, start: Floats, factors: Any, active: Flags, rooms: Floats) -> Iterate:
        """Many problems at once, with one Jacobian for all steps.

        Where this contracts, no matrix between that Jacobian and the true one is singular. Both then
        have the same inertia, so the second-order condition carries over from the start.
        """
        unknowns, z = self._unknowns(active), self._restricted(np.tile(start, (len(rooms), 1)), active)
        converged, live = np.zeros(len(z), dtype=bool), np.arange(len(z))
        moving, targets, limit = z.copy(), rooms[:, active], np.full(len(z), np.inf)
        for count in range(_CHORD_STEPS):
            step = self._step(moving, factors, unknowns, targets)
            moving[:, unknowns] -= step
            length = abs(step).max(1)
            done = length < _CONVERGED
            going = ~done & (length < limit)
            limit = 4 * length if count < 2 else limit * 0.7
            if not going.all():
                z[live[done]], converged[live[done]] = moving[done], True
                live, moving, targets, limit = live[going], moving[going], targets[going], limit[going]
                if not len(live):
                    break
        return self.at(z, converged)

    def newton(self, start: Floats, active: Flags, room: Floats) -> Iterate:
        unknowns, z = self._unknowns(active), self._restricted(start[None].copy(), active)
        for _ in range(_NEWTON_STEPS):
            factors = self.factorise(z[0], active)
            if factors is None:
                break
            step = self._step(z, factors, unknowns, room[None, active])
            z[:, unknowns] -= step
            if abs(step).max() < 1e-9:  # convergence is quadratic, so the error left is far smaller
                return self.at(z, np.array([self.is_minimum(factors)]))
        return self.at(z, np.array([False]))

    def _step(self, z: Floats, factors: Any, unknowns: Ints, targets: Floats) -> Floats:
        residual = self._residual(z).take(unknowns, axis=1)
        residual[:, self.first_row :] -= targets
        return factors.solve(residual.T).T

    def _unknowns(self, active: Flags) -> Ints:
        return np.append(np.arange(self.first_row), self.first_row + np.flatnonzero(active))

    def _restricted(self, z: Floats, active: Flags) -> Floats:
        z[:, self.first_row :] *= active
        return z


def _variable_sizes(sizes: Floats, slopes: Floats) -> Floats:
    """A variable at zero takes the size at which it matters to one of its equations."""
    terms = (slopes * sizes).max(1, keepdims=True, initial=0)
    matters = np.divide(terms, slopes, where=(slopes > 0) & (terms > 0), out=np.full(slopes.shape, np.inf))
    implied = matters.min(0, initial=np.inf)
    known = np.isfinite(implied)
    sizes = np.where(known & (sizes < 1e-6 * implied), implied, sizes)
    return np.where(known | (sizes > 1e-6), sizes, 1.0)


class _Rowwise:
    """A CasADi function applied to each row of an array, without CasADi's copying of matrices."""

    def __init__(self, function: Any) -> None:
        self._width = function.nnz_out(0)
        self._buffers = {count: function.map(count).buffer() for count in (64, 8, 1)}

    def __call__(self, rows: Floats) -> Floats:
        rows, values, done = np.ascontiguousarray(rows), np.empty((len(rows), self._width)), 0
        for count, (buffer, evaluate) in self._buffers.items():
            while done + count <= len(rows):
                buffer.set_arg(0, rows[done : done + count].data)
                buffer.set_res(0, values[done : done + count].data)
                evaluate()
                done += count
        return values
