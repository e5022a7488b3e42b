"""What a loop says on its own topics, and how often."""

import math
import time

from rto_service.config.file import Config
from rto_service.control.events import Failed, Move, Outcome
from rto_service.control.loop import Loop
from rto_service.control.spec import Spec
from rto_service.control.state import state_of
from rto_service.mqtt import Incoming, Session
from rto_service.protocol import (
    HEARTBEAT,
    ColonyMessage,
    EndedMove,
    EstimateMessage,
    LoopInfo,
    LoopTopics,
    Message,
    ProposedMove,
    Response,
    SamplesMessage,
    SpotInfo,
    State,
    Status,
    utc,
)
from rto_service.service.recorder import Recorder

ESTIMATE_INTERVAL = 0.055  # seconds; under 20 a second
COLONY_INTERVAL = 0.5
COLONIES_A_SECOND = 20  # from all loops together
FIT_SHARE = 0.1  # of the time, at most, goes to fitting one loop's estimate
FIT_SHARE_OF_ALL = 0.2
SAMPLES_A_MESSAGE = 200


class Publisher:
    """All at QoS 0: acknowledgements can stall a stock Mosquitto for 40 ms, and the heartbeat repeats."""

    def __init__(self, name: str, config: Config, instance: str, loop: Loop, recorder: Recorder) -> None:
        self.topics = LoopTopics.of(name, config.topics.rto_prefix)
        self.session: Session | None = None
        self.drives: list[str] | None = None
        self._instance = instance
        self._plant = loop.config.plant_topics(config.topics.plant_prefix)
        self._fit_share = min(FIT_SHARE, FIT_SHARE_OF_ALL / len(config.loops))
        self._colony_interval = max(COLONY_INTERVAL, len(config.loops) / COLONIES_A_SECOND)
        self._loop = loop
        self._recorder = recorder
        self._owning = False
        self._samples: list[EndedMove] = []
        self._spec = Spec()
        self._info: LoopInfo | None = None
        self._state: tuple[State, str] | None = None
        self._said: tuple[object, ...] = ()
        self._reading_time = loop.knowledge.newest_time
        self._estimate_is_stale = self._estimate_is_retained = False
        self._next_estimate = self._next_colony = self._next_status = -math.inf

    def connected(self, session: Session) -> None:
        self.session, self.drives, self._owning = session, None, False

    def announce(self) -> None:
        """The plant is ours. Publishes the retained topics again, which a restarted broker has lost."""
        self._owning = self._estimate_is_stale = True
        self._next_estimate = -math.inf
        if self._info:
            self._publish(self.topics.info, self._info, retain=True)

    def on_old_estimate(self, message: Incoming) -> None:
        self._estimate_is_retained = bool(message.payload)

    def estimate_may_have_changed(self) -> None:
        self._estimate_is_stale = True

    def repeat_status(self, now: float) -> None:
        """Soon, but not so soon that two instances could trade statuses without end."""
        self._next_status = min(self._next_status, max(now, self._next_status - HEARTBEAT + 0.05))

    def respond(self, response: Response) -> None:
        self._publish(self.topics.response, response)

    def sample(self, move: Move, outcome: Outcome, wall_time: float) -> None:
        sample = EndedMove(id=move.id, time=utc(wall_time), x=move.x, outputs=outcome.outputs)
        if isinstance(outcome, Failed):
            sample.error = outcome.why
        else:
            sample.x, sample.value = outcome.applied or move.x, outcome.value
            self._reading_time, self._estimate_is_stale = wall_time, True
        self._samples.append(sample)

    def update(self, now: float) -> None:
        loop = self._loop
        if loop.spec is not self._spec:
            self._update_info(now)
        if (self._samples or self._estimate_is_stale) and (now >= self._next_estimate or loop.stopped):
            self._update_readings(now)
        state, move = state_of(loop), loop.proposal.move if loop.proposal else None
        if state != self._state:
            self._recorder.state(*state, now)
        self._state, saying = state, (state, move, self.drives, self.session)
        if saying != self._said or now >= self._next_status:
            self._said, self._next_status = saying, now + HEARTBEAT
            self._publish_status(*state, move)

    def next_update(self) -> float:
        return min(
            self._next_status, self._next_estimate if self._samples or self._estimate_is_stale else math.inf
        )

    def _update_info(self, now: float) -> None:
        config, spec = self._loop.config, self._loop.spec
        self._spec, self._estimate_is_stale = spec, True
        if not spec.variables:
            return
        self._info = LoopInfo(
            plant=config.plant,
            variables=dict(spec.variables),
            goal=spec.goal,
            limits=spec.limits,
            algorithm=spec.algorithm,
            link=config.link,
            approval=config.approval,
            truth_topic=self._plant.truth,
        )
        self._recorder.info(self._info, now)
        if self._owning:
            self._publish(self.topics.info, self._info, retain=True)

    def _update_readings(self, now: float) -> None:
        for first in range(0, len(self._samples), SAMPLES_A_MESSAGE):
            self._publish(
                self.topics.samples, SamplesMessage(samples=self._samples[first : first + SAMPLES_A_MESSAGE])
            )
        self._samples = []
        began = time.perf_counter()  # not CPU time: on a busy machine, estimates must give way to moves
        if self._estimate_is_stale and self._owning:
            self._update_estimate(now)
        self._estimate_is_stale = False
        self._next_estimate = now + max(ESTIMATE_INTERVAL, (time.perf_counter() - began) / self._fit_share)

    def _update_estimate(self, now: float) -> None:
        knowledge = self._loop.knowledge
        optimum = knowledge.optimum()
        if optimum is None or knowledge.learner is None:
            self._recorder.estimate(None, now)
            if self._estimate_is_retained and self.session:
                self._estimate_is_retained = False
                for topic in (self.topics.estimate, self.topics.colony):
                    self.session.publish(topic, b"", retain=True)
            return
        estimate = EstimateMessage(
            x=optimum.x,
            value=optimum.value,
            feasible=optimum.feasible,
            evaluations=knowledge.evaluations,
            time=utc(self._reading_time),
            start_value=knowledge.landmarks.first_value,
            uncertainty=optimum.uncertainty,
        )
        self._estimate_is_retained = True
        self._recorder.estimate(estimate, time.monotonic() - (now - knowledge.newest_time))
        self._publish(self.topics.estimate, estimate, retain=True)
        if now >= self._next_colony:
            self._next_colony = now + self._colony_interval
            ants, spots = knowledge.learner.picture()
            colony = ColonyMessage(
                ants=ants, spots=[SpotInfo(x=x, strength=strength) for x, strength in spots]
            )
            self._publish(self.topics.colony, colony, retain=True)

    def _publish_status(self, state: State, reason: str, move: Move | None) -> None:
        status = Status(
            state=state,
            reason=reason,
            instance=self._instance,
            time=utc(time.time()),
            move=ProposedMove(id=move.id, x=move.x) if move else None,
            drives=self.drives,
            faults=self._recorder.metrics.faults() or None,
        )
        self._publish(self.topics.status, status, retain=True)

    def _publish(self, topic: str, message: Message, retain: bool = False) -> None:
        if self.session:
            self.session.publish(topic, message.encode(), retain=retain)
