"""The settings of the paper's algorithms, with its symbols. Lengths are fractions of a variable's range."""

from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from rto_service.names import choose

MANY_VARIABLES = 10  # the paper's settings are for fewer
ESTIMATORS = ("fitted", "best-recent")

# Table 1 of the paper: the index, from intensification to diversification, to local evaluations ν and ants η.
TABLE_1 = {
    1: (95, 95), 2: (93, 35), 3: (90, 10), 4: (90, 10), 5: (50, 15),
    6: (40, 8), 7: (40, 15), 8: (34, 5), 9: (25, 3), 10: (15, 3),
}  # fmt: skip

Share = Annotated[float, Field(ge=0, le=1)]
Length = Annotated[float, Field(gt=0, le=1)]
Power = Annotated[float, Field(ge=0, le=1000)]
Persistence = Annotated[float, Field(ge=0, lt=1)]
Ants = Annotated[int, Field(ge=1, le=1000)]
Evaluations = Annotated[int, Field(ge=1, le=1_000_000)]


class CommonSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    estimator: Annotated[str, AfterValidator(lambda typed: choose(typed, ESTIMATORS, "estimator"))] = "fitted"


class SimplexSettings(CommonSettings):
    size: Length = 0.1
    local_evaluations: Evaluations | None = None


class CiacSettings(CommonSettings):
    ants: Ants = 10  # η
    persistence: Persistence = 0.5  # ρ
    channel_threshold: Share = 0.5  # χ_τ
    channel_power: Power = 10  # χ_ρ
    channel_mean: Share = 0.5  # χ_m
    channel_sd: Share = 0.2  # χ_d
    zone_mean: Length | None = None  # π_m
    zone_sd: Share | None = None  # π_d
    min_zone: Length = 0.03  # this and the next two are not in the paper
    leader_share: Annotated[float, Field(ge=0, le=0.9)] = 0.5
    scout_share: Share = 0.4


class HciacSettings(CiacSettings):
    local_evaluations: Evaluations = 100  # ν
    motivation_threshold: Share = 0.5  # ω_τ
    motivation_power: Power = 10  # ω_ρ
    motivation_step: Length = 0.1  # ω_δ
    diversification_index: Annotated[int, Field(ge=1, le=10)] | None = None  # P_i

    @model_validator(mode="after")
    def _one_way_to_size_the_colony(self) -> Self:
        both = sorted({"ants", "local_evaluations"} & self.model_fields_set)
        if self.diversification_index is not None and both:
            raise ValueError(
                f"diversification_index: sets {' and '.join(both)} itself; give one or the other"
            )
        return self

    def resolved(self) -> Self:
        """With the index turned into the two settings that it stands for."""
        if self.diversification_index is None:
            return self
        local_evaluations, ants = TABLE_1[self.diversification_index]
        return self.model_copy(update={"local_evaluations": local_evaluations, "ants": ants})


class FindSettings(HciacSettings):
    ants: Ants = 15
    local_evaluations: Evaluations = 40


class TrackSettings(HciacSettings):
    local_evaluations: Evaluations = 90
    persistence: Persistence = 0.1
