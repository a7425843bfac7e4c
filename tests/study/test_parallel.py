import os

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import abslope.study.generator  # noqa: F401 (loads the BLAS libraries whose threads are counted)
from abslope import AbslopeError, InputError, parallel
from abslope.parallel import run_tasks


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_run_under_one_blas_thread_and_the_callers_limit_returns():
    with threadpool_limits(2):
        before = threads()
        assert dict(run_tasks(lambda task: threads(), "ab", n_jobs=1)) == {0: {1}, 1: {1}}
        assert threads() == before


def test_results_carry_their_index_errors_their_kind_and_a_dead_worker_is_reported():
    def refuse(task):
        raise InputError("no", field="Age")

    assert dict(run_tasks(abs, range(0, -50, -1), n_jobs=2)) == {index: index for index in range(50)}
    with pytest.raises(InputError) as refusal:
        list(run_tasks(refuse, [1], n_jobs=2))
    assert refusal.value.field == "Age"
    with pytest.raises(AbslopeError, match="worker process died"):
        list(run_tasks(os._exit, [1], n_jobs=2))


def test_a_scheduler_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr(parallel, "find_spec", lambda name: None)
    with pytest.raises(AbslopeError, match=r'pip install "\.\[dask\]"'):
        list(run_tasks(abs, [1], scheduler="tcp://127.0.0.1:1"))
