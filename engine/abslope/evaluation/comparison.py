"""Each method's error and selections over the splits."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from abslope.evaluation.metrics import relative_error, rmse
from abslope.evaluation.outcomes import Outcomes
from abslope.evaluation.plan import Contender
from abslope.evaluation.results import MethodScore, Tally
from abslope.evaluation.trials import Trial


def score_method(contender: Contender, trials: Sequence[Trial], model: Outcomes) -> MethodScore:
    """`trials` has one entry per split, in order; `model` is the evaluated one, for paired differences."""
    prediction = np.concatenate([trial.prediction for trial in trials])
    by_split = [(model.y[model.pool.splits == split], trial.prediction) for split, trial in enumerate(trials)]
    effects = [trial.effects for trial in trials if trial.effects is not None]
    sizes = [len(trial.prediction) for trial in trials]
    hidden = np.average(np.square([trial.rmse_hidden for trial in trials]), axis=0, weights=sizes)
    return MethodScore(
        name=contender.name,
        label=contender.label,
        interactions=contender.interactions,
        rmse=model.pool.root_mean_square(prediction - model.y),
        rmse_difference=model.pool.rmse_difference(prediction - model.y, model.prediction - model.y),
        relative_error=relative_error(model.y, prediction),
        rmse_by_split=[rmse(*pair) for pair in by_split],
        relative_error_by_split=[relative_error(*pair) for pair in by_split],
        rmse_hidden=np.sqrt(hidden).tolist(),
        selection=_tally(effects) if effects else None,
        mean_selected=float(np.mean([len(terms) for terms in effects])) if effects else None,
        unconverged=sum(not trial.converged for trial in trials),
    )


def _tally(effects: Sequence[dict[str, float]]) -> dict[str, Tally]:
    """The terms in order of how often they were selected."""
    selected = Counter(term for terms in effects for term in terms)
    positive = Counter(term for terms in effects for term, effect in terms.items() if effect > 0)
    negative = Counter(term for terms in effects for term, effect in terms.items() if effect < 0)
    return {term: Tally(count, positive[term], negative[term]) for term, count in selected.most_common()}
