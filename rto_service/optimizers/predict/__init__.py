"""dhciac-predict: a colony whose local search is a model of the plant in space and time."""

from pydantic import BaseModel, ConfigDict, Field

from rto_service.optimizers.interfaces import Estimator, Search, Setup
from rto_service.optimizers.predict.colony import Colony

__all__ = ["PredictSettings", "build"]


class PredictSettings(BaseModel):
    """`explore` is the share of evaluations spent away from the best optimum; 0 stays local."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    explore: float = Field(default=0.25, ge=0, le=0.9)


def build(setup: Setup, settings: PredictSettings) -> tuple[Search, Estimator]:
    """The colony is both parts: the model that places the probes also gives the estimate."""
    colony = Colony(setup, settings.explore)
    return colony, colony
