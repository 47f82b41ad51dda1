"""A chosen structure at work: its controller, control allocation, and simulation."""
