"""Imports Pyomo without the second that it would spend on scipy.stats, which nothing here uses.

Pyomo imports that module as soon as it sees SciPy. A stand-in takes its place for that moment only;
SciPy loads the real one whenever anybody asks for it.
"""

import sys
from importlib import import_module
from types import ModuleType


def import_pyomo() -> None:
    if "scipy.stats" in sys.modules or "pyomo.common.dependencies" in sys.modules:
        return
    import_module("scipy")
    sys.modules["scipy.stats"] = ModuleType("scipy.stats")
    try:
        import_module("pyomo.common.dependencies")
    finally:
        del sys.modules["scipy.stats"]
