"""The tuned constants of the flexible form. `benchmarks/ablation.py` measures what each is worth."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Hyperparameters:
    # The scores of the covariates and of the target.
    value_share: float = 0.5
    """A score is this share of the standardised value, and the rest is the normal score."""
    log_scale_from: float = 3.0
    """Beyond this many standard deviations, a value counts by its logarithm."""
    target_smoothing: float = 2.5
    """The width of the kernel that smooths the target's quantiles, in steps of their grid."""

    # The Gaussian mixture of the covariates.
    rows_per_class: int = 250
    max_classes: int = 8
    max_point_mass_classes: int = 3
    sickest_shares: tuple[float, ...] = (0.1, 0.025)
    """Each share of the patients with the worst outlook starts as a class, which k-means would not find."""
    ridge: float = 0.01
    tie_ridge: float = 0.5
    """The variance that is added to a column for its tied values, onto which a class would collapse."""
    em_starts: int = 2
    em_steps: int = 20
    em_tolerance: float = 0.02
    """EM has converged once a step moves the means by less than this. If not, it runs twice as long again."""
    imputations: int = 16

    # The neural network.
    hidden_units: int = 24
    dropout: float = 0.2
    spline_knots: tuple[float, ...] = (-2.0, -1.3, -0.6, 0.0, 0.6, 1.3, 2.0)
    knot_sd: float = 1.0
    """The prior SD of a spline's change of slope, relative to that of its trend."""
    linear_sds: tuple[float, ...] = (0.06, 0.04, 0.02, 0.03)
    """The prior SDs of the weights into the linear units: rank, value, spread and low tail."""
    hidden_sd: float = 0.17
    output_sd: float = 0.14
    relevance_steps: int = 6
    """Steps of automatic relevance determination, which learns the prior SD of each variable."""
    relevance_power: float = 0.5
    floor_log_odds: tuple[float, float, float] = (-4.0, 1.1, 0.4)
    """The prior mean of the floor's log odds in the middle of the target, and of their rise to each end."""
    floor_sd: float = 0.7
    learning_rate: float = 0.03
    warm_up: int = 20
    batch_size: int = 512
    epochs: int = 40
    loss_tolerance: float = 0.01
    """Adam has converged once the last quarter of its path gains less than this. If not, it runs again."""
    idle_below: float = 0.01
    """A hidden unit that moves the log weights by less than this is pruned."""

    # The additive outcome of a small table.
    additive: bool = False
    bandwidth: float = 1.0
    """The width of the target's kernels, in interquartile ranges times the patients to the power -1/5."""
    imagined_patients: float = 4.0
    trend_variance: float = 0.15
    """The prior variance of the target's normal score that the trends of all variables explain together."""
    prior_firmness: float = 3.0
    """The prior variance of a variable counts as this many well-determined weights."""
    hinge_at: float = 0.7
    hinge_sd: float = 1.3
    direction_sds: tuple[float, ...] = (0.9, 0.6, 0.25, 0.5)
    drop_below: float = -1.5
    """A variable whose log Bayes factor is lower than this is left out."""

    # Borrowing from source models.
    sharpness_sd: float = 0.06
    """The scale of the prior on the factor by which the sources' logits are multiplied."""
    tilt_sds: tuple[float, ...] = (0.05, 0.05, 0.05, 0.06)
    scale_sds: tuple[float, float] = (0.02, 0.03)
    """The scales of the priors on the logarithms of the ratio and of the power between two laboratories."""
    difference_variance: float = 0.003
    """What `trend_variance` is for the differences between two hospitals' effects."""
    case_mix_sd: float = 0.3
    source_patients: int = 400
    """A source's distribution of the target counts as this many local patients."""

    def for_folds(self) -> "Hyperparameters":
        """Cross-validation fits five times, so each of its fits works less."""
        return replace(self, em_starts=1, em_steps=self.em_steps // 2, epochs=20)


DEFAULT = Hyperparameters()
SMALL = Hyperparameters(additive=True, value_share=0.2, em_starts=1, em_steps=8)
BORROWING = replace(SMALL, trend_variance=0.07, prior_firmness=8.0, direction_sds=(0.7, 0.5, 0.4, 0.7))
"""A source leaves less to be explained, and a chance finding would spoil more."""


def for_table(patients: int, columns: int) -> Hyperparameters:
    """A hidden layer pays only with hundreds of patients, and dozens for each column."""
    return SMALL if patients < max(500, 40 * min(columns, 64)) else DEFAULT
