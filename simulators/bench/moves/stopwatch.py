"""The CPU time of one move, after few readings and after many."""

import time

import numpy as np

from rto_service import PlantOptimizer

SIZES = ((5, 3), (15, 10))  # variables and measurements
AGES = (500, 5000)  # readings
UNTIMED, TIMED = 3, 10  # moves


def seconds_per_move(variables: int, measurements: int, seed: int) -> list[float]:
    """At each of AGES. The readings between the timed moves are told around the last setpoints."""
    rng = np.random.default_rng(seed)
    names, outputs = [f"x{i}" for i in range(variables)], [f"y{i}" for i in range(measurements)]
    centres = rng.uniform(0.3, 0.7, (measurements, variables))
    optimizer = PlantOptimizer(
        {name: {"low": 0, "high": 1, "start": 0.5, "max_step": 0.1} for name in names},
        " + ".join(outputs),
        limits={name: {"max": 0.03 * variables} for name in outputs[1:3]},
        seed=seed,
    )

    def tell(x: list[float]) -> None:
        y = ((centres - x) ** 2).sum(axis=1) + rng.normal(0, 0.002, measurements)
        optimizer.tell(dict(zip(names + outputs, x + y.tolist(), strict=True)))

    x, told, seconds = [0.5] * variables, 0, []
    for age in AGES:
        for _ in range(age - told):
            tell(rng.normal(x, 0.08).clip(0, 1).tolist())
        times = []
        for _ in range(UNTIMED + TIMED):
            began = time.process_time()
            tell(x := list(optimizer.ask().values()))
            optimizer.estimate()
            times.append(time.process_time() - began)
        told = age + len(times)
        seconds.append(float(np.mean(times[UNTIMED:])))
    return seconds
