"""Genetic search over Z = [cO, cI, nq, v], and over the pairing and the mask where those are searched."""
