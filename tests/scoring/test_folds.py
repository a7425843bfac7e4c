"""Folds keep patients whole and ignore the order of the rows; held-out answers come from the served call."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abslope
from abslope.schema.records import Encoded
from abslope.scoring.answering import cross_predict
from abslope.scoring.folds import canonical_order, patient_folds
from abslope.scoring.lone_readings import cross_audit
from support import ROOT

COHORT = abslope.synthetic_cohort(600)
VISITS = replace(COHORT, patients=np.random.default_rng(0).integers(150, size=600))


@pytest.mark.parametrize("stratified", [False, True])
def test_a_patients_rows_share_a_fold_and_the_folds_are_even(stratified):
    folds = patient_folds(VISITS, stratified=stratified)
    pairs = np.unique(np.column_stack([VISITS.patients, folds]), axis=0)
    assert len(pairs) == len(np.unique(VISITS.patients))
    assert np.ptp(np.bincount(pairs[:, 1], minlength=5)) <= 1


@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_the_order_of_the_rows_and_the_patients_numbers_change_no_fold(seed, visits, stratified):
    table, rng = VISITS if visits else COHORT, np.random.default_rng(seed)
    order = rng.permutation(600)
    shuffled = table.take(order)
    if visits:
        shuffled = replace(shuffled, patients=rng.permutation(150)[shuffled.patients])
    folds = patient_folds(table, seed, stratified=stratified)
    assert patient_folds(shuffled, seed, stratified=stratified).tolist() == folds[order].tolist()
    assert order[canonical_order(shuffled)].tolist() == canonical_order(table).tolist()


def test_patients_who_share_a_row_are_told_apart_by_their_other_rows():
    rows = np.r_[np.full(50, COHORT.y.argmin()), np.argsort(COHORT.y)[-50:]]
    table = replace(COHORT.take(rows), patients=np.tile(np.arange(50), 2))
    assert (
        patient_folds(replace(table, patients=49 - table.patients)).tolist() == patient_folds(table).tolist()
    )


def test_seeds_and_repeats_give_other_folds():
    folds = [patient_folds(COHORT, seed, repeat=repeat) for seed in (0, 1) for repeat in (0, 1)]
    assert len({tuple(each) for each in folds}) == 4


def test_stratified_folds_share_out_the_low_targets():
    low = COHORT.y < np.quantile(COHORT.y, 0.1)
    assert np.ptp(np.bincount(patient_folds(COHORT, stratified=True)[low])) <= 1


def test_copies_of_a_row_can_count_as_one_patient():
    twice = COHORT.take(np.tile(np.arange(600), 2))
    first, second = patient_folds(twice, join_copies=True).reshape(2, -1)
    assert first.tolist() == second.tolist()
    assert np.ptp(patient_folds(twice).reshape(2, -1), axis=0).any()


def test_each_row_is_answered_by_the_served_call_of_its_folds_model():
    models = [
        abslope.load_model(ROOT / f"tests/fixtures/model-format-2-{form}.json")
        for form in ("linear", "flexible")
    ]
    folds, scored = patient_folds(COHORT), COHORT.y > 60
    answers, rows = cross_predict(COHORT, folds, iter(models), scored=scored), scored & (folds < 2)
    assert answers.y.tolist() == COHORT.y[rows].tolist()
    for fold, model in enumerate(models):
        table, here = COHORT.take(rows & (folds == fold)), folds[rows] == fold
        served = model.forecast(Encoded(table.X, readings=table.readings))
        assert answers.risks[here].tolist() == served.risks.tolist()
        assert answers.mean[here] == pytest.approx(COHORT.y[folds != fold].mean())


def test_the_audit_fails_a_group_whose_patients_fare_worse_than_it_was_told():
    model = abslope.load_model(ROOT / "tests/fixtures/model-format-2-linear.json")
    age = COHORT.X[:, [column.name for column in COHORT.schema.columns].index("Age")]
    table = replace(COHORT, y=np.where(age <= np.nanquantile(age, 0.03), 60, COHORT.y))
    worst = cross_audit(table, patient_folds(table), [model] * 5, points=2).failing[0]
    assert (worst.variable, worst.end, worst.observed) == ("Age", "lowest", worst.patients)
