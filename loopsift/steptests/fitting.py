"""One output as a sum of k exp(-θs)/(τs + 1) of each input, by least squares on the simulated response."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from loopsift.arrays import Flags, Floats

_GRID_LAGS, _GRID_DELAYS = 14, 24
_SIGNIFICANT = 25.0  # the drop in chi-squared that an entry must bring, allowing for its lag and delay being searched


@dataclass(frozen=True)
class Fit:
    """Rows are the inputs; columns are gain, lag and dead time, with times in samples."""

    values: Floats
    errors: Floats  # standard errors; infinite where the data cannot tell
    present: Flags  # whether the input has any effect that stands out of the noise
    predicted: Floats
    noise: float


class _Responses:
    """To inputs held between samples, from rest."""

    def __init__(self, inputs: Floats, seen: Flags) -> None:
        self._inputs, self._seen = inputs, seen

    def whole(self, j: int, lag: float, delay: float) -> Floats:
        whole, part = divmod(delay, 1.0)
        pole, late = np.exp(-1 / lag), np.exp(-(1 - part) / lag)
        response = lfilter([0, 1 - late, late - pole], [1, -pole], self._inputs[j])
        return np.append(np.zeros(int(whole)), response)[: len(response)]

    def __call__(self, j: int, lag: float, delay: float) -> Floats:
        return self.whole(j, lag, delay)[self._seen]


def fit_output(inputs: Floats, output: Floats, usable: Flags) -> Fit:
    """`inputs` is (input, sample), as changes from the first sample. `output` is NaN at gaps."""
    seen, count = ~np.isnan(output), inputs.shape[1]
    scale = np.where(usable, np.ptp(inputs, axis=1), 1.0)
    responses, y = _Responses(inputs / scale[:, None], seen), output[seen]
    lags, delays = np.geomspace(0.5, count / 2, _GRID_LAGS), np.append(0, np.geomspace(1, count / 4, _GRID_DELAYS))
    present, shapes = np.flatnonzero(usable).tolist(), np.tile([count / 20, 0.0], (len(inputs), 1))

    def design(chosen: list[int]) -> Floats:
        return np.column_stack([np.ones(len(y)), *(responses(j, *shapes[j]) for j in chosen)])

    def residuals(chosen: list[int]) -> Floats:
        columns = design(chosen)
        return y - columns @ np.linalg.lstsq(columns, y)[0]

    def polish() -> None:
        def of(parameters: Floats) -> Floats:
            shapes[present] = np.column_stack([np.exp(parameters[::2]), parameters[1::2]])
            return residuals(present) / (y.std() or 1)

        if present:
            ends = np.tile([[np.log(0.05), 0], [np.log(20 * count), count / 2]], len(present))
            start = np.column_stack([np.log(shapes[present, 0]), shapes[present, 1]]).ravel()
            of(
                least_squares(
                    of, start.clip(ends[0] + 1e-3, ends[1] - 1e-3), bounds=ends, x_scale="jac", max_nfev=100
                ).x
            )

    # The dead times make many local minima, so each input in turn is searched on a grid.
    for _ in range(3):
        for j in present:
            basis = np.linalg.qr(design([other for other in present if other != j]))[0]
            trials = [tuple(shapes[j]), *((lag, delay) for lag in lags for delay in delays)]
            rest, gains = y - basis @ (basis.T @ y), []
            for trial in trials:
                column = responses(j, *trial)
                column -= basis @ (basis.T @ column)
                gains.append((column @ rest) ** 2 / max(column @ column, 1e-9))
            shapes[j] = trials[int(np.argmax(gains))]
        polish()

    variance, remaining = _effective_variance(residuals(present), y), np.square(residuals(present)).sum()
    weak = {j: (np.square(residuals([o for o in present if o != j])).sum() - remaining) / variance for j in present}
    errors = np.full((len(inputs), 3), np.inf)
    errors[present] = _standard_errors(responses, shapes, present, design(present), y, variance, linear_only=True)
    present[:] = [j for j in present if weak[j] > _SIGNIFICANT]
    polish()
    values, weights = np.column_stack([np.zeros(len(inputs)), shapes]), np.linalg.lstsq(design(present), y)[0]
    values[present, 0], left = weights[1:], residuals(present)
    errors[present] = _standard_errors(
        responses, shapes, present, design(present), y, _effective_variance(left, y), linear_only=False
    )
    predicted = weights[0] + sum((values[j, 0] * responses.whole(j, *shapes[j]) for j in present), np.zeros(count))
    values[:, 0], errors[:, 0] = values[:, 0] / scale, errors[:, 0] / scale
    return Fit(values, errors, np.isin(np.arange(len(inputs)), present), predicted, float(left.std()))


def _effective_variance(residuals: Floats, y: Floats) -> float:
    """Residuals that drift together carry less information: their variance at low frequency counts."""
    length = max(len(residuals) // 30, 1)
    blocks = residuals[: len(residuals) // length * length].reshape(-1, length).mean(1)
    return float(max(residuals.var(), length * blocks.var(), 1e-20 * y.var(), 1e-300))


def _standard_errors(
    responses: _Responses,
    shapes: Floats,
    present: list[int],
    design: Floats,
    y: Floats,
    variance: float,
    linear_only: bool,
) -> Floats:
    columns, gains = [design[:, 0]], np.linalg.lstsq(design, y)[0][1:]
    for at, (j, gain) in enumerate(zip(present, gains, strict=True), 1):
        lag, delay = shapes[j]
        columns.append(design[:, at])
        if not linear_only:
            columns.append(gain * (responses(j, lag * 1.001, delay) - design[:, at]) / (0.001 * lag))
            columns.append(gain * (responses(j, lag, delay + 0.01) - design[:, at]) / 0.01)
    sizes = np.maximum(np.linalg.norm(columns, axis=1), 1e-150)
    _, values, axes = np.linalg.svd(np.transpose(columns) / sizes, full_matrices=False)
    errors = (np.sqrt(variance * np.square(axes / np.maximum(values, 1e-14)[:, None]).sum(0)) / sizes)[1:]
    return np.column_stack([errors, np.full((len(present), 2), np.inf)]) if linear_only else errors.reshape(-1, 3)
