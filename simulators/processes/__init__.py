"""Process models, their disturbances and their true optima. No I/O."""

from simulators.processes.cstr import CSTR
from simulators.processes.evaporator import EVAPORATOR
from simulators.processes.reactor import Reactor
from simulators.processes.scenarios import SCENARIOS, Conditions
from simulators.processes.williams_otto import WILLIAMS_OTTO, WILLIAMS_OTTO_LIMITS

REACTORS = {reactor.name: reactor for reactor in (WILLIAMS_OTTO, WILLIAMS_OTTO_LIMITS, CSTR)}
PROCESSES = {**REACTORS, EVAPORATOR.name: EVAPORATOR}

__all__ = ["PROCESSES", "REACTORS", "SCENARIOS", "Conditions", "Reactor"]
