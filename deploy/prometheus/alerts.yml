# Alert rules for Prometheus. Where the service has API keys, scrape it with one that has the scope monitor.
# docs/deploy.md says what to do about each.
groups:
  - name: abslope-service
    rules:
      - alert: AbslopeAbsent
        expr: absent(abslope_ready)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No server answers a scrape.
      # The second half finds our servers whatever their job is called.
      - alert: AbslopeDown
        expr: up{job="abslope"} == 0 or (up == 0 and on (job, instance) last_over_time(abslope_ready[7d]))
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The server at {{ $labels.instance }} does not answer."
      - alert: AbslopeRestarting
        expr: changes(abslope_start_time_seconds[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: A server keeps restarting.
      - alert: AbslopeWorkersDying
        expr: increase(abslope_worker_starts_total[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: Workers keep being replaced.
      # The second half sees the failures between a server's start and its first scrape.
      - alert: AbslopeFailingRequests
        expr: >
          increase(abslope_failed_requests_total[15m]) > 5
          or (abslope_failed_requests_total > 5 and time() - abslope_start_time_seconds < 15 * 60)
        labels: {severity: warning}
        annotations:
          summary: Requests fail, or are shed under overload.
      - alert: AbslopeNotReady
        expr: abslope_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No model is loaded.
      - alert: AbslopeModelRefused
        expr: abslope_model_load_failing == 1 or abslope_shadow_load_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The model that should be live, or the shadow, is damaged or gone.
      - alert: AbslopeSyntheticModel
        expr: abslope_model_info{synthetic="true"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The live model rests on simulated patients, and is not for clinical use.
      - alert: AbslopeKeysRefused
        expr: abslope_keys_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A file of keys cannot be used, so its callers are refused.
      - alert: AbslopeLogDropping
        expr: increase(abslope_log_lines_dropped_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Whatever reads the log has stalled, and lines are lost.

  # The silence of the first rule means nothing while one of the next four fires.
  - name: abslope-performance
    rules:
      # This is the service's own sequential test, which its page and /v1/performance also show.
      - alert: AbslopeModelAlarm
        expr: abslope_performance_alarm == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The true values no longer agree with the model ({{ $labels.code }})."
      - alert: AbslopeLedgerDown
        expr: abslope_ledger_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The ledger cannot be written. Predictions go on.
      - alert: AbslopeLedgerDropping
        expr: increase(abslope_ledger_answers_total{fate="dropped"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Answers were not written to the ledger.
      # Both count patients. The second half sees a laboratory's feed that has stopped.
      - alert: AbslopeOutcomesMissing
        expr: >
          (abslope_performance_answers >= 20 and abslope_performance_rows < abslope_performance_answers / 4)
          or (delta(abslope_performance_answers[14d]) >= 10 and changes(abslope_performance_rows[14d]) == 0)
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The service answers, but few true values come back.
      - alert: AbslopePerformanceUnseen
        expr: abslope_ledger_up == 1 unless abslope_performance_rows
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The scrape has no figures of performance. It may lack a key with the scope monitor.
      - alert: AbslopeLedgerClock
        expr: abslope_ledger_clock_lag_seconds > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A clock is far ahead of the ledger, so old entries are not being removed.
      - alert: AbslopeInputsDrifted
        expr: abslope_drift_drifted == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The values of {{ $labels.variable }} differ from those of the training table."

  # The limits suit a nightly job on a registry that grows every week. Raise them for a slower one.
  - name: abslope-retraining
    rules:
      - alert: AbslopeRetrainingRefused
        expr: abslope_retrain_last_result{result="refused"} == 1
        labels: {severity: warning}
        annotations:
          summary: The gate refused the last candidate.
      - alert: AbslopeRetrainingFailed
        expr: abslope_retrain_last_result{result="failed"} == 1
        labels: {severity: warning}
        annotations:
          summary: The last run of the retraining job failed.
      # The second half is a job that has never run. Remove it if you promote models by hand alone.
      - alert: AbslopeRetrainingSilent
        expr: >
          time() - abslope_retrain_last_run_timestamp_seconds > 3 * 86400
          or (abslope_model_age_seconds > 3 * 86400 unless abslope_retrain_last_run_timestamp_seconds)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The retraining job has not run for three days.
      - alert: AbslopeExportStale
        expr: abslope_retrain_export_unchanged_seconds > 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The retraining job has seen no new export for two weeks.
      - alert: AbslopeCandidateWaiting
        expr: abslope_retrain_candidate_held == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: A candidate has passed the gate and waits for a person.
