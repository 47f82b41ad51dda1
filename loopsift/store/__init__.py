"""Redis: the cached scores, the runs, and the embedded server."""
