"""Fitting the flexible form's outcome, a small neural network over splines, to imputed rows.

Each variable enters through a linear spline. The splines feed a few linear units and one hidden layer of ReLU
units, and a softmax turns those into the weights of the target's bins. Training is Adam with dropout, weight
decay (a normal prior on every weight) and iterate averaging. Temperature scaling follows where the signal is
strong, and hidden units that do nothing are pruned.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from abslope.arrays import Floats
from abslope.model.document import ColumnCoding
from abslope.model.outcome.flexible import Bins, Singles, bin_shares, tabulate
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.selection import rank_and_value, steps_of

_SAMPLED_DRAWS = 12_000
"""So many imputed rows serve for the start, the temperature and the pruning."""
_TRENDS = 2
_MOST_RUNS = 3


class Weights(NamedTuple):
    """The network's parameters, in units of their prior standard deviations."""

    inputs: Any
    """Spline terms × units, the linear units first."""
    outputs: Any
    """Hidden units × linear units: a hidden unit acts on the bins as the linear units do."""
    hidden_biases: Any
    bin_biases: Any
    floor: Any


class FittedNetwork(NamedTuple):
    curves: list[Floats]
    """For each variable, knots × units."""
    offsets: Floats
    linear_units: int
    loadings: Floats
    log_weights: Floats
    floor: Floats
    converged: bool


@dataclass(frozen=True)
class Objective:
    """The mean negative log likelihood of a batch, plus the weight decay that one of `rows` rows bears."""

    bins: Bins
    directions: Any
    input_sds: Any
    output_sd: float
    rows: int
    hyper: Hyperparameters

    def __call__(self, weights: Weights, terms: Any, likelihoods: Any, kept: Any) -> tuple[float, Weights]:
        """The loss and its gradient. `kept` is the dropout mask of the hidden units, already scaled."""
        linear, outputs = len(self.directions), weights.outputs * self.output_sd
        units = terms @ (weights.inputs * self.input_sds)
        hidden = units[:, linear:] + weights.hidden_biases
        passing = (hidden > 0) * kept
        hidden *= passing
        logits = self.directions.T @ (units[:, :linear] + hidden @ outputs).T + weights.bin_biases[:, None]
        loss, by_bin, by_floor = self.of_logits(logits, weights.floor, likelihoods)
        by_linear = (self.directions @ by_bin).T
        by_hidden = by_linear @ outputs.T * passing
        decay = np.vdot(weights.inputs, weights.inputs) + np.vdot(weights.outputs, weights.outputs)
        return loss + float(decay) / self.rows / 2, Weights(
            terms.T @ np.hstack([by_linear, by_hidden]) * self.input_sds + weights.inputs / self.rows,
            hidden.T @ by_linear * self.output_sd + weights.outputs / self.rows,
            by_hidden.sum(axis=0),
            by_bin.sum(axis=1),
            by_floor.astype(terms.dtype),
        )

    def of_logits(self, logits: Any, floor: Any, likelihoods: Any) -> tuple[float, Any, Floats]:
        """The loss of bins × rows of logits, and its gradients by the logits and by the floor."""
        weights = softmax(logits)
        odds = floor_odds(self.bins, self.hyper, floor).astype(logits.dtype)
        explained = np.einsum("br,br->r", weights, likelihoods)
        total = explained + odds @ likelihoods
        shares = 1 / (total * len(total))
        by_odds = odds * (1 / (1 + odds.sum()) - likelihoods @ shares)
        decay = floor / self.hyper.floor_sd**2 / self.rows
        return (
            float(np.log1p(odds.sum()) - np.log(total).mean() + decay @ floor / 2),
            weights * (explained - likelihoods) * shares,
            _floor_terms(self.bins) @ by_odds + decay,
        )


def softmax(logits: Singles) -> Singles:
    """Turn bins × rows of logits into weights that add up to 1 in each row of the table."""
    weights: Singles = np.exp(np.maximum(logits - logits.max(axis=0), -40))
    weights /= weights.sum(axis=0)
    return weights


def floor_odds(bins: Bins, hyper: Hyperparameters, change: Any = 0.0) -> Floats:
    """Give, by bin, the odds of the patients whose target no record explains."""
    return np.asarray(bins.population * np.exp(np.add(hyper.floor_log_odds, change) @ _floor_terms(bins)))


def _floor_terms(bins: Bins) -> Floats:
    return np.array([np.ones(len(bins.centres)), np.maximum(-bins.centres, 0), np.maximum(bins.centres, 0)])


def likelihoods_of(z: Floats, bins: Bins) -> Floats:
    """Give bins × rows: how much likelier each normal score is within a bin than among all patients."""
    return np.asarray(np.maximum(bin_shares(z, bins.centres) / bins.population, 1e-12).T)


def fit_network(
    codings: Sequence[ColumnCoding],
    completed: Singles,
    z: Floats,
    patients: int,
    noise: float,
    bins: Bins,
    hyper: Hyperparameters,
    rng: np.random.RandomState,
) -> FittedNetwork:
    """`z` is the target's normal score, and `noise` is the SD that a regression leaves of it."""
    rows, draws, count = completed.shape
    bases = [_splines(coding, completed[:, 0, j], hyper) for j, coding in enumerate(codings)]
    parts = [tabulate(c, basis)[1] for c, basis in zip(codings, bases, strict=True)]
    table = np.ascontiguousarray(np.concatenate(parts), np.float32)
    likelihoods = np.ascontiguousarray(likelihoods_of(z, bins).T, np.float32)
    directions = np.ascontiguousarray(directions_of(bins), np.float32)
    linear, hidden, size = len(directions), hyper.hidden_units, hyper.batch_size
    # The logits of a sharp distribution are steep, so the priors widen with the signal.
    strength = max(np.sqrt(max(1 - noise**2, 0)) / noise**2, 1)
    sds = np.array([*np.multiply(hyper.linear_sds, strength), *[hyper.hidden_sd] * hidden])
    places = np.ascontiguousarray(steps_of(codings, completed).reshape(-1, count))
    sampled = (draws * rng.permutation(rows) + np.arange(draws)[:, None]).ravel()[:_SAMPLED_DRAWS]
    sampled_terms = table.take(places[sampled], axis=0).reshape(len(sampled), -1)
    line, widths = _additive_fit(sampled_terms, z[sampled // draws], patients, noise, float(sds[0]), hyper)
    # A variable's relevance to the first unit says something of its relevance to the others, but not all.
    sds = (sds * widths[:, None] ** np.where(np.arange(len(sds)), hyper.relevance_power, 1)).astype(
        np.float32
    )
    objective = Objective(bins, directions, sds, float(hyper.output_sd * strength**0.5), patients, hyper)

    def gradient(weights: Weights) -> Weights:
        batch = rng.randint(len(places), size=size)
        terms = table.take(places.take(batch, axis=0), axis=0).reshape(size, -1)
        kept = (rng.random_sample((size, hidden)) > hyper.dropout) * np.float32(1 / (1 - hyper.dropout))
        return objective(weights, terms, likelihoods.take(batch // draws, axis=0).T, kept)[1]

    inputs = np.zeros(sds.shape)
    inputs[:, 0] = line / sds[:, 0]
    inputs[:: len(table[0]), linear:] = 0.5 * rng.standard_normal((count, hidden))
    biases = np.log(bins.population) - (1 / noise**2 - 1) * bins.centres**2 / 2
    start = Weights(
        inputs, 0.2 * rng.standard_normal((hidden, linear)), np.zeros(hidden), biases, np.zeros(3)
    )
    steps = 4 * (hyper.epochs * int(np.clip(2 * rows // size, 20, 80)) // 4)
    sampled_likelihoods, fitted = likelihoods[sampled // draws].T, start
    for _ in range(_MOST_RUNS):
        quarters = _adam(gradient, fitted, hyper, steps)
        fitted = Weights(*((third + fourth) / 2 for third, fourth in zip(*quarters, strict=True)))
        before, after = (objective(mean, sampled_terms, sampled_likelihoods, 1.0)[0] for mean in quarters)
        if converged := before - after < hyper.loss_tolerance:
            break

    inputs, offsets = fitted.inputs * sds, np.concatenate([np.zeros(linear), fitted.hidden_biases])
    loadings = np.vstack([directions, (fitted.outputs * objective.output_sd) @ directions])
    units = sampled_terms @ inputs.astype(np.float32) + offsets
    units[:, linear:] = np.maximum(units[:, linear:], 0)
    idle = units.std(axis=0) * np.sqrt(loadings**2 @ bins.population) < hyper.idle_below
    idle[:linear] = False
    sharpness, shift, floor = 1.0, 0.0, fitted.floor
    if strength > 1:
        logits = np.ascontiguousarray((units @ loadings + fitted.bin_biases).T)
        sharpness, shift, floor = _temperature(objective, logits, floor, sampled_likelihoods, strength)
    biases = (
        sharpness * (fitted.bin_biases + units.mean(axis=0)[idle] @ loadings[idle]) + shift * bins.centres
    )
    curves = [basis @ part[:, ~idle] for basis, part in zip(bases, np.split(inputs, count), strict=True)]
    odds = floor_odds(bins, hyper, floor)
    return FittedNetwork(
        curves,
        offsets[~idle],
        linear,
        sharpness * loadings[~idle],
        biases,
        odds / (1 + odds.sum()),
        converged,
    )


def _additive_fit(
    terms: Singles, z: Floats, rows: int, noise: float, sd: float, hyper: Hyperparameters
) -> tuple[Floats, Floats]:
    """A ridge regression, from which the first unit starts, and each term's prior SD relative to `sd`.

    Each variable's trend and its knots get the SD that the evidence favours (MacKay, 1992), so that a strong
    bend is not flattened to keep the weak ones quiet. The default SD counts as one well-determined weight.
    """
    variables, places = np.divmod(np.arange(terms.shape[1]), _TRENDS + len(hyper.spline_knots))
    groups = 2 * variables + (places >= _TRENDS)
    scaled = terms.astype(np.float64) * sd
    gram, pull = noise**2 * scaled.T @ scaled * rows / len(z), scaled.T @ z * rows / len(z)
    variances = np.ones(len(groups))
    for _ in range(hyper.relevance_steps):
        covariance = np.linalg.inv(gram + np.diag(1 / variances))
        weights, determined = covariance @ pull, 1 - covariance.diagonal() / variances
        squares, counts = (np.bincount(groups, part) + 1 for part in (weights**2, determined))
        variances = (squares / counts)[groups]
    return np.linalg.solve(gram + np.diag(1 / variances), pull) * sd, np.sqrt(variances)


def _temperature(
    objective: Objective, logits: Floats, floor: Floats, likelihoods: Any, most: float
) -> tuple[float, float, Floats]:
    """Temperature scaling: undo the prior's shrinkage, which widens every interval of a strong signal.

    It gives a factor on the logits, a shift of their level and the floor. A weak signal would be overfitted.
    """
    centres = objective.bins.centres

    def loss(point: Floats) -> tuple[float, Floats]:
        scaled = point[0] * logits + point[1] * centres[:, None]
        value, by_bin, by_floor = objective.of_logits(scaled, point[2:], likelihoods)
        return value, np.array([np.vdot(by_bin, logits), centres @ by_bin.sum(axis=1), *by_floor])

    bounds = [(0.5, most), *[(-10.0, 10.0)] * 4]
    best = minimize(loss, [1.0, 0.0, *floor], jac=True, bounds=bounds, options={"maxiter": 20}).x
    return float(best[0]), float(best[1]), best[2:]


def _splines(coding: ColumnCoding, column: Singles, hyper: Hyperparameters) -> Floats:
    """Knots × terms: the score, the value and outward hinges, centred, each as wide as its prior."""
    z, value = rank_and_value(coding, column)
    knots = np.array(hyper.spline_knots)
    hinges = np.maximum((z[:, None] - knots) * np.where(knots < 0, -1, 1), 0)
    basis = np.column_stack([z, value, hyper.knot_sd * hinges * (len(z) > 2)])
    centred: Floats = basis - [np.interp(column, coding.scores, term).mean() for term in basis.T]
    return centred


def directions_of(bins: Bins) -> Floats:
    """How each linear unit moves the logits: up in rank, up in value, outwards, and out of the low tail."""
    centres = bins.centres
    ways = np.array([centres, bins.means, centres**2, np.minimum(centres + 0.7, 0)])
    ways -= (ways @ bins.population)[:, None]
    standardised: Floats = ways / np.sqrt(ways**2 @ bins.population)[:, None]
    return standardised


def _adam(
    gradient: Callable[[Weights], Weights], start: Weights, hyper: Hyperparameters, steps: int
) -> list[Weights]:
    """Run Adam (Kingma and Ba, 2015), and give the means of the last two quarters of its path."""
    ends = np.cumsum([part.size for part in start])
    position = np.concatenate([part.ravel() for part in start]).astype(np.float32)

    def parts(flat: Any) -> Weights:
        return Weights(*(p.reshape(s.shape) for p, s in zip(np.split(flat, ends[:-1]), start, strict=True)))

    views, sums = parts(position), np.zeros((4, len(position)), np.float32)
    first, second = np.zeros_like(position), np.zeros_like(position)
    for step in range(1, steps + 1):
        slope = np.concatenate([part.ravel() for part in gradient(views)])
        first += 0.1 * (slope - first)
        second += 0.01 * (slope * slope - second) + 1e-18
        rate = hyper.learning_rate * min(1, step / hyper.warm_up) * (1 - 0.99**step) ** 0.5
        position -= rate * first / (np.sqrt(second) + 1e-7)
        sums[4 * (step - 1) // steps] += position
    return [parts(4 * total / steps) for total in sums[2:]]
