"""The peak gain of every channel of a stable closed loop, over all frequencies."""

from collections.abc import Callable

import numpy as np

from loopsift.arrays import Floats
from loopsift.evaluators.backoff.grid import DELAY_STEP
from loopsift.evaluators.backoff.loop import ClosedLoop
from loopsift.evaluators.backoff.stability import fill, resolve

_CANDIDATES = 16  # local maxima refined for each channel
_WINDOW = 4096  # points spent on one interval of dead-time ripple
_NEGLIGIBLE = 1e-5

Gains = Callable[[Floats], Floats]


def peak_gains(loop: ClosedLoop, dense: Floats, smooth: Floats) -> Floats:
    """As (channel, disturbance). The grids are those of `Stability`."""
    at_infinity = loop.envelope_at_infinity().gains[0]

    def gains(omega: Floats) -> Floats:
        return abs(loop.responses(omega)).reshape(len(omega), -1)

    best = highest(gains, np.append(dense[:-1], smooth))[0]
    if not loop.plant.longest_delay:
        return np.maximum(best.reshape(at_infinity.shape), at_infinity)

    def bounds(omega: Floats) -> Floats:
        return loop.envelope(omega).gains.reshape(len(omega), -1)

    # Past the dense grid, follow the ripple only where the envelope says that a higher peak may hide.
    spacing = DELAY_STEP / loop.plant.longest_delay
    at_points = np.nan_to_num(bounds(smooth), posinf=1e300)
    bulge = np.pad(np.maximum(-np.diff(at_points, 2, axis=0), 0) / 4, ((1, 1), (0, 0)))
    ceilings = np.maximum((at_points + bulge)[:-1], (at_points + bulge)[1:])
    points = np.diff(smooth) / spacing
    waiting = points > 1
    for most in (32, 256, _WINDOW, np.inf, np.inf, np.inf):
        excess = np.where(waiting[:, None], ceilings - best * (1 + _NEGLIGIBLE) - 1e-12 * best.max(), 0)
        if most < np.inf:
            chosen = np.flatnonzero((excess > 0).any(1) & (points <= most))
        else:
            chosen = np.unique(excess.argmax(0)[excess.max(0) > 0])
        waiting[chosen] = False
        for run in np.split(chosen, np.flatnonzero((np.diff(chosen) > 1) | (most == np.inf)) + 1):
            if not len(run):
                continue
            omega = smooth[run[0] : run[-1] + 2]
            if most == np.inf:
                omega = _window(bounds, omega, int((excess[run[0]] / (best + 1e-300)).argmax()), spacing)
            omega = fill(np.concatenate([[max(omega[0] - spacing, 0)], omega, [omega[-1] + spacing]]), spacing)
            best = np.maximum(best, highest(gains, resolve(loop.matrix, omega)[0])[0])
    return best.reshape(at_infinity.shape)


def _window(bounds: Gains, ends: Floats, channel: int, spacing: float) -> Floats:
    """The part of a wide interval where a channel's envelope is highest."""
    trial = np.linspace(ends[0], ends[-1], 65)
    centre, reach = trial[bounds(trial)[:, channel].argmax()], _WINDOW * spacing / 2
    return np.array([max(centre - reach, 0), centre + reach])


def highest(gains: Gains, omega: Floats) -> tuple[Floats, Floats]:
    """The largest value of each column of `gains` and where it is, from a grid that resolves them."""
    values = gains(omega)
    best, where = values.max(0), omega[values.argmax(0)]
    middle = values[1:-1]
    point, channel = np.nonzero(
        (middle >= values[:-2])
        & (middle >= values[2:])
        & (middle > 0.9 * best + 1e-13 * best.max())
        & (2 * middle - values[:-2] - values[2:] > 1e-13 * middle)
    )
    stencil = point[:, None] + np.arange(3)
    centre, estimate = _vertex(omega[stencil], values[stencil, channel[:, None]])
    order = np.lexsort((-estimate, channel))
    chosen = order[np.arange(len(order)) - np.searchsorted(channel[order], channel[order]) < _CANDIDATES]
    if not len(chosen):
        return best, where
    channel, centre, (low, _, high) = channel[chosen], centre[chosen], omega[stencil[chosen]].T
    for shrink in (1 / 16, 1 / 256, 1 / 4096):
        trial = centre[:, None] + np.outer((high - low) * shrink, [-1, 0, 1])
        found = gains(trial.ravel()).reshape(len(trial), 3, -1)[np.arange(len(trial)), :, channel]
        np.maximum.at(best, channel, found.max(1))
        winners = found.max(1) == best[channel]
        where[channel[winners]] = centre[winners]
        centre = _vertex(trial, found)[0].clip(low, high)
    return best, where


def _vertex(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The top of the parabola through each row's three points, or the best point if it opens upward."""
    with np.errstate(all="ignore"):
        left, right = (np.diff(y) / np.diff(x)).T
        bend = (right - left) / (x[:, 2] - x[:, 0])
        slope = left + bend * (x[:, 1] - x[:, 0])
        shift = np.where(bend < 0, -slope / (2 * bend), x[np.arange(len(x)), y.argmax(1)] - x[:, 1])
        return x[:, 1] + shift, np.nan_to_num(y[:, 1] + slope * shift / 2)
