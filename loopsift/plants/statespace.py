"""Linear systems dx/dt = A x + B u, y = C x + D u."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopsift.arrays import Complexes, Flags, Floats
from loopsift.errors import InputError
from loopsift.plants.linalg import eliminate, resolvent
from loopsift.plants.transfer import CLOSE_FIRST, describe_instability


@dataclass(frozen=True, eq=False)
class StateSpace:
    a: Floats
    b: Floats
    c: Floats
    d: Floats
    projection: Floats | None = None  # from the user's states to these, where some were removed

    @classmethod
    def static(cls, d: Floats) -> StateSpace:
        return cls(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)

    @cached_property
    def gain(self) -> Floats:
        return eliminate(self.a, self.b, self.c, self.d)

    @cached_property
    def linked(self) -> Flags:
        """The entries with a path through the states."""
        return (self.c != 0) @ self._paths @ (self.b != 0)

    @cached_property
    def triangular(self) -> tuple[Complexes, Complexes, Complexes]:
        """A, B and C in balanced Schur coordinates, which are safe for repeated poles too."""
        from scipy.linalg import schur

        a, b, c, _ = self._balanced()
        upper, basis = schur(a, output="complex")
        return upper, basis.conj().T @ b, c @ basis

    def response(self, omega: Floats | Complexes, rows: Sequence[int], columns: Sequence[int]) -> Complexes:
        """The chosen entries at s = jω, as an array (row, column, frequency)."""
        upper, b, c = self.triangular
        chosen = np.ix_(rows, columns)
        through_states = np.tensordot(c[list(rows)], resolvent(upper, b[:, list(columns)], 1j * omega), 1)
        return through_states * self.linked[chosen][..., None] + self.d[chosen][..., None]

    def stable_part(self, name_entry: Callable[[int, int], str]) -> StateSpace:
        """The same responses without hidden unstable modes. One that an entry shows is an error."""
        used = (self._paths @ self.b.any(1)) & (self.c.any(0) @ self._paths)
        system = StateSpace(
            self.a[np.ix_(used, used)],
            self.b[used],
            self.c[:, used],
            self.d,
            None if used.all() else np.eye(len(used))[used],
        )
        if not used.any():
            return system
        a, b, c, scale = system._balanced()
        margin = 1e-12 * np.linalg.norm(a, 1)
        if (np.linalg.eigvals(a).real < -margin).all():
            return system

        from scipy.linalg import schur, solve_sylvester

        upper, basis, n = schur(a, sort=lambda real, _: real < -margin)
        stable, unstable = upper[:n, :n], upper[n:, n:]
        coupling = solve_sylvester(stable, -unstable, -upper[:n, n:]) if n else upper[:0]
        seen, driven = c @ (basis[:, :n] @ coupling + basis[:, n:]), basis[:, n:].T @ b
        noise = 1e-11 * np.outer(np.linalg.norm(c, axis=1), np.linalg.norm(b, axis=0))
        power = np.eye(len(unstable))
        for _ in unstable:
            for row, column in np.argwhere((abs(seen @ power @ driven) > noise) & system.linked):
                pole = complex(max(np.linalg.eigvals(unstable), key=lambda p: p.real))
                kind = describe_instability(pole if abs(pole) > 1e3 * margin else 0)
                raise InputError(f"{name_entry(row, column)} is {kind}. {CLOSE_FIRST}")
            power = power @ unstable / (np.linalg.norm(a, 1) or 1.0)
        onto = basis[:, :n].T - coupling @ basis[:, n:].T
        return StateSpace(stable, onto @ b, c @ basis[:, :n], self.d, onto / scale @ np.eye(len(used))[used])

    @cached_property
    def _paths(self) -> Flags:
        """Whether state j reaches state i."""
        paths = ((self.a != 0) | np.eye(len(self.a), dtype=bool)).astype(float)
        for _ in range(len(self.a).bit_length()):
            paths = np.sign(paths @ paths)
        return paths > 0

    def _balanced(self) -> tuple[Floats, Floats, Floats, Floats]:
        from scipy.linalg import matrix_balance

        if not self.a.size:
            return self.a, self.b, self.c, np.zeros(0)
        a, (scale, _) = matrix_balance(self.a, permute=False, separate=True)
        return a, self.b / scale[:, None], self.c * scale, scale


def side_by_side(left: StateSpace, right: StateSpace) -> StateSpace:
    """One system with the columns of both."""
    from scipy.linalg import block_diag

    return StateSpace(
        block_diag(left.a, right.a),
        block_diag(left.b, right.b),
        np.hstack([left.c, right.c]),
        np.hstack([left.d, right.d]),
    )
