"""The stigmergic channel: spots of pheromone that are laid, reinforced, and evaporate."""

import numpy as np

from rto_service.optimizers.interfaces import Vector

GONE = 1e-4
MOST_SPOTS = 100
MOST_PHEROMONE = 1e3  # with a persistence near 1, reinforcement would outrun evaporation for ever


class Spots:
    def __init__(self, dimensions: int, persistence: float) -> None:
        self.places: Vector = np.empty((0, dimensions))
        self.pheromone: Vector = np.empty(0)
        self._persistence = persistence

    def evaporate(self) -> None:
        """τ ← ρ τ"""
        self.pheromone *= self._persistence
        left = self.pheromone > GONE
        self.places, self.pheromone = self.places[left], self.pheromone[left]

    def deposit(self, place: Vector, pheromone: float) -> None:
        self.places = np.vstack([self.places, place])[-MOST_SPOTS:]
        self.pheromone = np.append(self.pheromone, pheromone)[-MOST_SPOTS:]

    def reinforce(self, spot: int) -> None:
        """τ ← τ + τ/2"""
        self.pheromone[spot] = min(1.5 * self.pheromone[spot], MOST_PHEROMONE)

    def distances(self, place: Vector) -> Vector:
        distances: Vector = np.sqrt(np.square(self.places - place).sum(axis=1))
        return distances

    def gravity_centre(self, place: Vector, zone: float) -> Vector | None:
        """The weighted centre of the spots visible from `place`, if there are any."""
        if not len(self.pheromone):
            return None
        pull = self.pheromone * (self.distances(place) <= zone)
        total = pull.sum()
        return pull @ self.places / total if total else None
