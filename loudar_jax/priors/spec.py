"""The sections of `prior.json`, typed. A new key needs a default that leaves old priors as they were."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

MOST_STEPS, MOST_SEGMENT_FRAMES, LARGEST = 100_000, 8192, 1e12

Count = Annotated[int, Meta(ge=1)]
Positive = Annotated[float, Meta(gt=0, le=LARGEST)]
Amount = Annotated[float, Meta(ge=0, le=LARGEST)]
Steps = Annotated[int, Meta(ge=1, le=MOST_STEPS)]
Size = Annotated[int, Meta(ge=1, le=1024)]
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
    depth: Size
    heads: Count
    frames: Count  # the training length
    sign: int = -1
    time_input: Literal["t", "tau", "log"] = "t"
    own: Own = {}

    def __post_init__(self) -> None:
        if self.sign not in (-1, 1):
            raise ValueError(f"Expected a sign of -1 or 1, got {self.sign}")


class Segments(Section, frozen=True, kw_only=True):
    frames: Annotated[int, Meta(ge=1, le=MOST_SEGMENT_FRAMES)]
    context: Annotated[int, Meta(ge=0)]
    fade: Count

    def __post_init__(self) -> None:
        if (least := self.context + 3 * self.fade + 2) > self.frames:
            raise ValueError(f"Expected frames of at least context + 3·fade + 2, which is {least}, got {self.frames}")


class Ranges(Struct, frozen=True, kw_only=True):
    """The allowed values of the built-in operators' and solvers' own settings. Their factories give the defaults."""

    eq_penalty: Amount = 0
    compression_penalty: Amount = 0
    shape_penalty: Amount = 0
    rank: Size = 1
    kernel: Size = 1
    layers: Size = 1
    init_scale: Amount = 0
    noise: Positive = 1
    step_size: Positive = 1
    learning_rate: Positive = 1
    weight: Amount = 0
    fresh: Annotated[float, Meta(ge=0, le=1)] = 0
    iterations: Steps = 1
    ode_steps: Steps = 1
    langevin_steps: Steps = 1


class Repair(Section, frozen=True, kw_only=True):
    clipping: bool = False
    echoes: bool = False
    curve: bool = False
    knots: Annotated[int, Meta(ge=1, le=128)] = 12  # of the curve, on each side
    inverses: tuple[str, ...] = ()


class Schedule(Section, frozen=True, kw_only=True):
    steps: Steps
    sigma_max: Positive
    sigma_min: Positive
    rho: Positive
    churn: Amount

    def __post_init__(self) -> None:
        if self.sigma_min > self.sigma_max:
            raise ValueError("Expected a sigma_min of at most sigma_max")


class Sampler(Schedule, frozen=True, kw_only=True):
    inner_steps: Annotated[int, Meta(ge=0, le=MOST_STEPS)]
    zeta: Amount
    learning_rate: Amount
    residual_learning_rate: Amount
    weight_decay: Amount
    start: Literal["noise", "recording"]
    loss: str
    guidance: str
    readout: str
    readout_steps: Steps
    solver: str = "loudar"
    fit_below: Positive | None = None


class Mode(Section, frozen=True, kw_only=True):
    """Which parts of a hybrid run."""

    mode: Literal["both", "blind", "supervised", "fast"] = "both"
    sampler: bool = True  # whether the mode `both` runs it, before the network

    @property
    def runs_sampler(self) -> bool:
        return self.mode == "blind" or (self.mode == "both" and self.sampler)

    @property
    def runs_network(self) -> bool:
        return self.mode != "blind"

    @property
    def runs_stages(self) -> bool:
        return self.mode != "supervised"
