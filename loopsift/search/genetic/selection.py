"""Who breeds and who survives, by DEAP's selection operators."""

from dataclasses import dataclass

from deap import base, tools

from loopsift.search.genetic.genome import Genome

_TOURNAMENT = 2
_ELITE_SHARE = 0.2


class _Rank(base.Fitness):
    """How ruled out it is, then the objective or the shortfall, then the number of loops and the interaction."""

    weights = (-1.0, -1.0, -1.0, -1.0)


@dataclass
class Individual:
    genome: Genome
    fitness: _Rank
    values: tuple[float, ...]  # its objectives; none if it is not ok
    levels: tuple[int, ...]

    @classmethod
    def of(cls, genome: Genome, grade: int, values: list[float], levels: list[int]) -> "Individual":
        rank = _Rank((grade, levels[0], genome.group.loops, genome.group.interaction))
        return cls(genome, rank, () if grade else tuple(values), tuple(levels))

    @property
    def rounded(self) -> tuple[float, ...]:
        return tuple(float(f"{value:.8e}") for value in self.values)


def fittest(individuals: list[Individual], count: int) -> list[Individual]:
    return tools.selBest(individuals, count)


def parents(population: list[Individual]) -> list[Genome]:
    return [individual.genome for individual in tools.selTournament(population, 2, _TOURNAMENT)]


def survivors(population: list[Individual], offspring: list[Individual], size: int) -> list[Individual]:
    elite = fittest(population, max(int(_ELITE_SHARE * size), size - len(offspring), 1))
    return fittest(elite + offspring, size)
