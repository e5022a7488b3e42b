"""Stand-ins for a plant, and the benchmarks. `plant` turns a function of your own into one."""

from simulators.own import plant

__all__ = ["plant"]
