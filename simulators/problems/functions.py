"""The ten test functions: D(x, t) = S(x, T(t)), a structure function under a time function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from rto_service.names import choose
from simulators.problem import Answer, Limit, Optimum, Point, Problem, Variable
from simulators.problems import added_structures as added
from simulators.problems import structures
from simulators.problems.time_functions import Bouncing, Linear, Periodic, TimeFunction, Wandering


@dataclass(frozen=True, kw_only=True)
class Function:
    """One test function, to be minimized. `ours` marks those that the paper does not print."""

    name: str
    structure: Callable[[Point, float], Answer | float]
    structure_optimum: Callable[[float], Optimum]
    time_function: TimeFunction
    target: str
    characteristics: str
    dimensions: int = 2
    low: float = -added.HALF_WIDTH
    high: float = added.HALF_WIDTH
    limits: Mapping[str, Limit] = field(default_factory=dict)
    ours: bool = False

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(self.low, self.high)] * self.dimensions

    def evaluate(self, x: Point, t: float) -> Answer:
        result = self.structure(x, self.time_function(t))
        return result if isinstance(result, Answer) else Answer(result)

    def optimum(self, t: float) -> Optimum:
        return self.structure_optimum(self.time_function(t))

    def problem(self) -> Problem:
        return Problem(
            variables=[Variable(f"x{axis + 1}", self.low, self.high) for axis in range(self.dimensions)],
            evaluate=self.evaluate,
            optimum=self.optimum,
            limits=self.limits,
        )


_FUNCTIONS = (
    Function(
        name="OPL",
        structure=structures.easom,
        structure_optimum=structures.easom_optimum,
        time_function=Bouncing(-45, 45),
        target="optimum's position",
        characteristics="Easom: one narrow well in a flat plain",
        low=-50,
        high=50,
    ),
    Function(
        name="APL",
        structure=structures.bohachevsky,
        structure_optimum=structures.bohachevsky_optimum,
        time_function=Bouncing(-8, 8),
        target="whole function's position",
        characteristics="Bohachevsky: a rippled bowl, multi-modal",
    ),
    Function(
        name="OVP",
        structure=structures.morrison,
        structure_optimum=structures.morrison_optimum,
        time_function=Periodic(8, 1, 0.5),
        target="optimum's value",
        characteristics="Morrison: five convex bowls, multi-modal",
    ),
    Function(
        name="AVP",
        structure=structures.shekel,
        structure_optimum=structures.shekel_optimum,
        time_function=Periodic(1, 0.2),
        target="whole function's value",
        characteristics="Shekel: five narrow wells, multi-modal",
        dimensions=4,
        low=0,
        high=10,
    ),
    Function(
        name="ADL",
        structure=structures.rosenbrock,
        structure_optimum=structures.rosenbrock_optimum,
        time_function=Bouncing(0, 9),
        target="number of dimensions",
        characteristics="Rosenbrock: a curved valley",
        dimensions=10,
        low=-5,
        high=10,
    ),
    Function(
        name="OPVP",
        structure=structures.moving_morrison,
        structure_optimum=structures.moving_morrison_optimum,
        time_function=Periodic(8, 1, 0.5),
        target="optimum's position and value",
        characteristics="Morrison: five convex bowls, multi-modal",
    ),
    Function(
        name="RPP",
        structure=added.stretched_rastrigin,
        structure_optimum=added.stretched_rastrigin_optimum,
        time_function=Periodic(0.5, 0.2),
        target="all but the optimum",
        characteristics="Rastrigin: many local optima",
        ours=True,
    ),
    Function(
        name="CPL",
        structure=added.tethered_bowl,
        structure_optimum=added.tethered_bowl_optimum,
        time_function=Linear(0.1),
        target="constraint's position",
        characteristics="a convex bowl; the limit is active at times",
        limits={"distance": Limit(max=added.TETHER_LENGTH)},
        ours=True,
    ),
    Function(
        name="ARL",
        structure=added.turning_ellipse,
        structure_optimum=added.turning_ellipse_optimum,
        time_function=Linear(0.1),
        target="whole function's rotation",
        characteristics="a narrow convex bowl, not separable",
        ours=True,
    ),
    Function(
        name="ASN",
        structure=added.bowl_to_dome,
        structure_optimum=added.bowl_to_dome_optimum,
        time_function=Wandering(0.05),
        target="whole structure",
        characteristics="convex to concave; optima in corners",
        ours=True,
    ),
)

FUNCTIONS = {function.name: function for function in _FUNCTIONS}


def find_function(name: str) -> Function:
    return FUNCTIONS[choose(name, FUNCTIONS, "problem")]
