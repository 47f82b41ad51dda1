"""From a study file, or from Python objects, to a checked problem."""
