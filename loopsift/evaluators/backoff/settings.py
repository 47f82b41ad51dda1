"""The [evaluator] table of the backoff method."""

from pydantic import NonNegativeFloat, PositiveFloat

from loopsift.schema import Section


class BackoffSettings(Section):
    speedup: PositiveFloat = 4.0
    delay_factor: NonNegativeFloat = 2.0
