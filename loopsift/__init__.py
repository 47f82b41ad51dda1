"""Choose a plant's control structure by what it costs.

The names in `__all__` are the public interface. Everything in the submodules is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from loopsift.errors import InputError, LoopsiftError, RunBusyError, StoreError, WorkerError
from loopsift.version import __version__

if TYPE_CHECKING:
    from loopsift.api.inspecting import check, evaluate
    from loopsift.api.reading import delete, query, runs, status
    from loopsift.api.searching import resume, run, submit
    from loopsift.search.records import Record
    from loopsift.search.result import Result
    from loopsift.study.study import Study, load

# Imported on first use, so that `loopsift --help` starts at once.
_HOMES = {
    "api.inspecting": ("check", "evaluate"),
    "api.reading": ("delete", "query", "runs", "status"),
    "api.searching": ("resume", "run", "submit"),
    "search.records": ("Record",),
    "search.result": ("Result",),
    "study.study": ("Study", "load"),
}

__all__ = [
    "InputError", "LoopsiftError", "Record", "Result", "RunBusyError", "StoreError", "Study", "WorkerError",
    "__version__", "check", "delete", "evaluate", "load", "query", "resume", "run", "runs", "status", "submit",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"loopsift.{home}"), name)
    raise AttributeError(f"module 'loopsift' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
