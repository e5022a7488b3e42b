"""A loop and a plant in memory, on fake time."""

import itertools
import math

from rto_service.config.file import validate
from rto_service.control.checkpoint import Checkpoint
from rto_service.control.commands import obey
from rto_service.control.events import Cause, Failed, Measured
from rto_service.control.loop import Loop
from rto_service.control.state import state_of
from rto_service.protocol import Command, PlantInfo

STEPPED = {
    "a": {"low": 0, "high": 10, "start": 1, "max_step": 0.5},
    "b": {"low": -5, "high": 5, "start": 4, "max_step": 0.5},
}


def bowl(x):
    return (x["a"] - 6) ** 2 + (x["b"] + 1) ** 2


def loop_config(**keys):
    return validate({"loops": {"it": {"plant": "it", "seed": 1, **keys}}}).loops["it"]


class Rig:
    def __init__(self, cost=bowl, outputs=lambda x: {"g": x["a"]}, info=None, **keys):
        self.cost, self.outputs, self.keys = cost, outputs, {"variables": STEPPED, **keys}
        self.info = info and PlantInfo.model_validate(info)
        self.now, self.sent = 0.0, []
        self._ids = map(str, itertools.count())
        self._start(Checkpoint())

    def _start(self, saved):
        self.loop = Loop(loop_config(**self.keys), "plant", saved, self._ids)
        return self.loop.plant_info(self.info)

    def restart(self, **changed):
        self.keys |= changed
        return self._start(Checkpoint.model_validate_json(self.loop.checkpoint().model_dump_json()))

    @property
    def state(self):
        return state_of(self.loop)[0]

    @property
    def reason(self):
        return state_of(self.loop)[1]

    @property
    def estimate(self):
        return self.loop.knowledge.optimum()

    def send(self):
        if move := self.loop.next_move(self.now):
            self.loop.sent(move, self.now)
            self.sent.append(move.x)
        return move

    def answer(self, move, applied=None):
        self.now += 1
        x = applied or move.x
        return self.loop.finish(Measured(move.id, self.cost(x), self.outputs(x), applied), self.now)

    def fail(self, move, cause=Cause.TIMEOUT):
        self.now += self.loop.config.timeout if cause is Cause.TIMEOUT else 0.01
        self.loop.finish(Failed(move.id, cause, f"a {cause}"), self.now)

    def run(self, moves):
        """Answers moves until there is none; gives how many there were."""
        for count in range(moves):
            if (move := self.send()) is None:
                return count
            self.answer(move)
        return moves

    def command(self, action, **fields):
        obey(self.loop, Command(id="c", action=action, **fields))


def largest_step(points):
    steps = [abs(b[name] - a[name]) for a, b in itertools.pairwise(points) for name in a]
    return max(steps, default=0)


def distance(x, **target):
    return math.dist([x[name] for name in target], target.values())
