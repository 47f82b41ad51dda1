"""The exact local method of self-optimising control."""
