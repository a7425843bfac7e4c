"""What training says of a model. Each sentence has a stable code, by which a page can translate it."""

from collections.abc import Iterable

from abslope.model.document import NoticeDetail
from abslope.schema.warning_codes import CodedWarning
from abslope.wording import listed, shown

_SCORES = (
    "Chose the {form} form: out of fold, over full and masked rows, the flexible form's risks have a skill "
    "of {flexible:z.1f}, and the linear form's {linear:z.1f}."
)
NOTICE_CODES = {
    # These give the reason for the form.
    "form_better": _SCORES,
    "form_as_good": _SCORES + " The linear form is as good, and simpler.",
    "form_safer": _SCORES + " The linear form is not shown to be as good.",
    "form_audit": _SCORES
    + " That is close, and it misjudges fewer groups of extreme readings: {fewer:.0f} against {more:.0f}.",
    "form_few_patients": "Chose the linear form: {patients:,.0f} patients are too few for the flexible one "
    "(under {needed:,.0f}).",
    "form_few_values": "Chose the linear form: the target has too few different values for the flexible one.",
    # These say what became of the source models.
    "recalibrated": "Recalibrated the source to these patients, who show no other difference from it.",
    "borrowed": "Recalibrated the source to these patients, and learnt from them a correction that rests "
    "most on {names}.",
    "alone": "Trained on these patients alone, since the source adds nothing for them.",
    "source_level": "For like patients, the target here is {ratio:.2f} times what the source predicts "
    "({difference:+.3g}); the model allows for that.",
    "case_mix": "These patients differ from the source's in {names}; the model assumes their values where "
    "one is missing.",
    "inherited_inputs": "The table lacks {names}. The model takes such inputs on the source's evidence "
    "alone.",
    "source_unfit": "The source {version} does not fit these patients, and gets a weight of {weight:.2f}.",
    "source_overlap": "The source {version} seems to have been trained on these patients. Its scores here "
    "flatter it, and the patients count twice: start from a model that has not seen them.",
    "source_synthetic": "The source {version} was trained on simulated patients. A model that starts from "
    "it is marked synthetic until it has {needed:.0f} real ones.",
    "form_not_applied": "The options of the linear form apply only to training alone: a model that starts "
    "from another has the flexible form.",
    # These are about the table.
    "wild_values": "{names} is far from all other values in {rows:,.0f} of the rows: treated as missing.",
    "wild_targets": "{names} is far from all other values in {rows:,.0f} of the rows: left out.",
    "constant_columns": "Columns that are constant or nearly empty have no effect: {names}.",
    "duplicate_columns": "Duplicate columns, whose effects cannot be told apart: {names}.",
    "small_table": "The table is too small for a reliable model: it has {patients:,.0f} patients, and "
    "{columns:,.0f} columns take about {needed:,.0f} by the criteria of Riley and colleagues. Start from "
    "another model with --from, or leave columns out.",
    "target_limit": "{share:.0%} of the values of {names} are exactly {limit:g}, which looks like a "
    "detection limit. They are taken as at or beyond it, so intervals and risks beyond it are extrapolated.",
    "target_rounded": "{names} is rounded to multiples of {step:g}. A risk is that of a rounded value below "
    "its threshold.",
    # These are about the fit.
    "not_converged": "The fit stopped before it had converged. Raise --max-iter, or try another --seed.",
    "uncalibrated": "The table is too small to calibrate ({patients:.0f} patients; that takes {needed:.0f} "
    "with a varied target): intervals and risks fall back to the Gaussian form.",
    "coverage_off": "Out of fold, the {level:.0%} intervals held {held:.0%} of the patients.",
    "risk_off": "Out of fold, {expected:,.0f} patients were expected below {threshold:g}, and "
    "{observed:,.0f} were.",
    "lone_readings": "Where one reading alone is known, the risk below {threshold:g} is off for "
    "{failing:.0f} of {groups:.0f} groups of extreme readings, out of fold: {names}.",
    "direction_audit": "As {names} worsens, the risk falls in {share:.1%} of the records tried, by up to "
    "{largest:.0%}.",
}
REMARKS = frozenset({"source_level", "case_mix", "inherited_inputs", "target_rounded"})
"""These notices say what training allowed for. The others are warnings."""


def notice(code: str, names: Iterable[str] = (), wording: str = "", /, **values: float | str) -> CodedWarning:
    """Word a notice in English. `wording` stands in the place of the plain list of names."""
    names = tuple(names)
    text = NOTICE_CODES[code].format(names=wording or listed(map(shown, names), 12), **values)
    return CodedWarning(text, code, names, **values)


def detail_of(text: str) -> NoticeDetail:
    coded = text if isinstance(text, CodedWarning) else CodedWarning(text)
    return NoticeDetail(coded.code, coded.names, coded.values)
