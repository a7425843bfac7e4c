"""A model described for people and for `GET /v1/model`."""

from msgspec import Struct

from abslope.model.document import Posterior, Source, TrainingSummary
from abslope.schema.variables import Derivation, Extreme, Group, Kind, Labels, Moment, Pair
from abslope.wording import listed, shown


class SlipCard(Struct, frozen=True):
    """A value in this range is probably in `unit`. If so, `value * factor + offset` converts it."""

    unit: str
    above: float
    up_to: float
    factor: float | None = None
    offset: float = 0.0


class InputCard(Struct, frozen=True):
    name: str
    unit: str
    description: str
    aliases: tuple[str, ...]
    kind: Kind
    levels: tuple[str, ...]
    minimum: float | None
    maximum: float | None
    """The plausible range; a value outside it is refused."""
    training_range: tuple[float, float] | None
    """A value outside it gets a warning. None for a category, and for a reading that is no covariate."""
    mean: float | None
    sd: float | None
    missing_rate: float | None
    selected: bool
    """Whether it is a selected variable or a factor of a selected second-order term."""
    reading: bool
    """Whether it is no candidate for selection, and counts through other variables."""
    labels: Labels | None = None
    group: str = ""
    moment: Moment = "arrival"
    slips: tuple[SlipCard, ...] = ()
    worse_below: float | None = None
    worse_above: float | None = None


class Curve(Struct, frozen=True):
    """What a variable adds to the prediction at each of its values, on average over the other variables."""

    values: list[float]
    effects: list[float]


class ModelCard(Struct, frozen=True):
    """What `Model.describe` and `GET /v1/model` give."""

    version: str
    target: str
    unit: str
    synthetic: bool
    thresholds: tuple[float, ...]
    selected_variables: list[str]
    baseline: float
    coefficients: dict[str, float]
    """The effect per unit of each selected variable. For a curve it is the mean slope."""
    standardised_effects: dict[str, float]
    """The effect per standard deviation of each selected variable."""
    inclusion_probabilities: dict[str, float]
    """The probability of an effect, for every variable and for the selected second-order terms."""
    inputs: list[InputCard]
    derivations: tuple[Derivation, ...]
    training: TrainingSummary
    form: str = "linear"
    rates: dict[str, float] = {}
    """The share of the training patients below each threshold; empty for format 1."""
    curves: dict[str, Curve] = {}
    posterior: Posterior | None = None
    """Where it is given, `inclusion_probabilities` are its own."""
    target_labels: Labels | None = None
    groups: tuple[Group, ...] = ()
    extremes: tuple[Extreme, ...] = ()
    pairs: tuple[Pair, ...] = ()
    sources: tuple[Source, ...] = ()
    """The models from which this one started. `training.borrowing` says what became of them."""
    inherited_variables: list[str] = []
    """The selected variables whose evidence, probability and interval are a source's, and outside `q`."""
    inherited_inputs: tuple[str, ...] = ()
    """The inputs that the local table lacked."""
    minor_variables: list[str] = []
    """Variables that failed selection on a small table, and still have a shrunken effect."""
    events: dict[str, int] = {}
    """How many patients below each threshold the model and its sources saw; empty before format 3."""

    def __repr__(self) -> str:
        effects = listed(
            (f"{shown(name)} {value:+.3g}" for name, value in self.standardised_effects.items()), 8
        )
        mark = ", synthetic" if self.synthetic else ""
        return f"<ModelCard {self.version} of {shown(self.target)}{mark}; per SD: {effects or 'no variable'}>"
