"""The [evaluator] table of the backoff method."""

from typing import Any, Literal

from pydantic import NonNegativeFloat, PositiveFloat, ValidationInfo, field_validator

from loopsift.schema import Section


class Uncertainty(Section):
    low: NonNegativeFloat = 0.1
    high: PositiveFloat = 2.0
    margin: NonNegativeFloat = 0.4


class BackoffSettings(Section):
    speedup: PositiveFloat = 4.0
    delay_factor: NonNegativeFloat = 2.0
    measure: Literal["hinf", "step", "l1"] = "hinf"
    uncertainty: Uncertainty | None = None

    @field_validator("uncertainty")
    @classmethod
    def _in_the_frequency_domain(cls, value: Any, info: ValidationInfo) -> Any:
        if value is not None and info.data.get("measure", "hinf") != "hinf":
            raise ValueError('it is stated frequency by frequency, so it needs measure = "hinf". Check the two apart')
        return value
