"""The structure space, the strategies that walk it, and the coordinator that runs them."""
