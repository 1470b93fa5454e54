"""The sections of `prior.json`, typed. A new key needs a default that leaves old priors as they were."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

Count = Annotated[int, Meta(ge=1)]
Natural = Annotated[int, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]
Amount = Annotated[float, Meta(ge=0)]
Own = dict[str, Any]  # a registered part's own settings


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Part(Section, frozen=True, kw_only=True):
    name: str
    own: Own = {}  # In the file, these stand beside the name.


class Level(Section, frozen=True, kw_only=True):
    rule: Literal["loudest_400ms"] = "loudest_400ms"
    rms_db: Annotated[float, Meta(ge=-120, le=60)] = -18.0


class Network(Section, frozen=True, kw_only=True):
    architecture: str
    channels: Count
    width: Count
    depth: Annotated[int, Meta(ge=1, le=1024)]
    heads: Count
    frames: Count  # the training length
    sign: int = -1
    time_input: Literal["t", "tau", "log"] = "t"
    own: Own = {}

    def __post_init__(self) -> None:
        if self.sign not in (-1, 1):
            raise ValueError(f"Expected a sign of -1 or 1, got {self.sign}")


class Segments(Section, frozen=True, kw_only=True):
    frames: int
    context: int
    fade: int


class Repair(Section, frozen=True, kw_only=True):
    clipping: bool = False
    echoes: bool = False
    curve: bool = False
    inverses: tuple[str, ...] = ()


class Schedule(Section, frozen=True, kw_only=True):
    steps: Count
    sigma_max: Positive
    sigma_min: Positive
    rho: Positive
    churn: Amount

    def __post_init__(self) -> None:
        if self.sigma_min > self.sigma_max:
            raise ValueError("Expected a sigma_min of at most sigma_max")


class Sampler(Schedule, frozen=True, kw_only=True):
    inner_steps: Natural
    zeta: float
    learning_rate: float
    residual_learning_rate: float
    weight_decay: float
    start: Literal["noise", "recording"]
    loss: str
    guidance: str
    readout: str
    readout_steps: Count
    solver: str = "loudar"


class Mode(Section, frozen=True, kw_only=True):
    mode: Literal["both", "blind", "supervised", "fast"] = "both"
    sampler: bool = True  # whether restoring audio in the mode `both` runs it, before the network
