"""A run's best few under other settings, to see whether their order holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopsift.errors import InputError
from loopsift.search.ranking import levels
from loopsift.search.records import Record, decode
from loopsift.store.location import StoreArgument
from loopsift.verify.choice import Choice, open_run, with_settings


def recheck(name: str, overrides: Mapping[str, Any], *, top: int = 10, store: StoreArgument = None) -> list[Record]:
    """Score the best `top` again with other evaluator settings, such as {"evaluator.measure": "l1"}.

    The records come in their new order, each with its `previous_rank` and `previous_objective`.
    """
    if not overrides:
        raise InputError("there is nothing to check. Change a setting, as in --set evaluator.measure=l1.")
    _, problem, result = open_run(name, store)
    evaluator, records = with_settings(problem, overrides).evaluator(), []
    for before in result.top(top):
        (record,) = decode(evaluator.layout, Choice.of_record(evaluator, before).score)
        records.append(record | {"previous_rank": before.rank, "previous_objective": before.objective})
    records.sort(key=lambda record: (record["status"] != "ok", levels(np.array(record["objective"] or 0.0))))
    return [
        Record(record | {"rank": rank if record["status"] == "ok" else None}) for rank, record in enumerate(records, 1)
    ]
