"""No sequence of readings, faults and commands breaks the bounds or max_step."""

import contextlib

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from rto_service.errors import UsageError
from rto_service.loop.moves import FAILURES, Failed
from rto_service.optimizers import ALGORITHMS
from rto_service.protocol import Action, PlantInfo
from tests.service.rig import Rig

numbers = st.floats(-1e6, 1e6)
places = st.floats(-2, 12)


class SafeMoves(RuleBasedStateMachine):
    @initialize(
        algorithm=st.sampled_from(ALGORITHMS),
        start=st.floats(0.04, 9.96),
        step=st.floats(0.1, 3),
        decimals=st.sampled_from([None, 1, 3]),
        approval=st.booleans(),
    )
    def begin(self, algorithm, start, step, decimals, approval):
        a = {"low": 0.04, "high": 9.96, "start": start, "max_step": step, "decimals": decimals}
        self.rig = Rig(
            algorithm=algorithm,
            approval=approval,
            on_stop="estimate",
            variables={"a": a, "b": {"low": -5, "high": 5}},
            limits={"g": {"max": 5, "trip_max": 9}},
        )
        self.step, self.decimals = step, decimals
        self.may_be_at = [start]  # kept apart from the guard's own account
        self.move = None

    @precondition(lambda self: self.move is None)
    @rule(wait=st.sampled_from([0, 10]))
    def send(self, wait):
        rig = self.rig
        rig.now += wait
        state, bounds = rig.state, rig.loop.spec.variables
        self.move = rig.send()
        if self.move is None:
            return
        a, before = self.move.x["a"], self.may_be_at[-1]
        assert state != "paused"
        assert state != "tripped" or self.move.purpose == "retreat"
        assert all(abs(a - place) <= self.step + (1e-9 if self.decimals else 0) for place in self.may_be_at)
        assert self.decimals is None or a == round(a, self.decimals)
        assert bounds["b"].low <= self.move.x["b"] <= bounds["b"].high
        # Only new bounds can leave the plant outside, and then no move takes it further out.
        assert min(bounds["a"].low, *self.may_be_at) <= a <= max(bounds["a"].high, *self.may_be_at)
        if all(bounds["a"].low <= place <= bounds["a"].high for place in self.may_be_at):
            assert bounds["a"].low <= a <= bounds["a"].high, before
        self.may_be_at.append(a)

    @precondition(lambda self: self.move)
    @rule(value=numbers, output=st.floats(0, 9.5), applied=st.none() | places)
    def answer(self, value, output, applied):
        really = None if applied is None else self.move.x | {"a": applied}
        self.rig.now += 1
        self.rig.read(self.move, value, {"g": output}, really)
        self.may_be_at, self.move = [self.move.x["a"]], None

    @precondition(lambda self: self.move is None)
    @rule(count=st.integers(1, 8), output=st.floats(0, 6))
    def track(self, count, output):
        for _ in range(count):
            self.command(Action.APPROVE, 0, 0)
            self.send(10)
            if self.move:
                self.answer(-self.move.x["a"], output, None)

    @precondition(lambda self: self.move)
    @rule(cause=st.sampled_from(FAILURES))
    def fail(self, cause):
        self.rig.loop.handle(Failed(self.move, cause, "lost"))
        self.move = None

    @rule(action=st.sampled_from(Action), low=places, high=places)
    def command(self, action, low, high):
        proposal = self.rig.loop.proposed
        with contextlib.suppress(UsageError):
            self.rig.command(action, variable="a", low=low, high=high, move=proposal and proposal.id)

    @rule(low=places, width=st.floats(0, 10))
    def new_info(self, low, width):
        self.rig.info = PlantInfo(variables={"a": {"low": low, "high": low + width}})
        self.rig.loop.take_info(self.rig.info)

    @rule()
    def reconnect(self):
        self.rig.loop.interlock("broker", "gone")
        if self.move:
            self.fail(FAILURES[-1])
        self.rig.loop.interlock("broker", None)

    @rule()
    def crash(self):
        self.rig.restart()
        self.move = None

    @rule()
    def stop(self):
        self.rig.loop.begin_stop()


TestSafeMoves = SafeMoves.TestCase
TestSafeMoves.settings = settings(max_examples=80, stateful_step_count=40)
