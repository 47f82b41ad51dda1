"""Structures in, scores out. Evaluators are pure, deterministic and batched."""
