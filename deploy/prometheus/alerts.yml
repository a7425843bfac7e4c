# Alert rules for Prometheus. Where the service has API keys, scrape it with one.
# docs/operations.md says what to do about each.
groups:
  # Each rule asks for a fault that is both past chance and large enough to matter. Twice the difference of
  # two counts' square roots is in standard errors. benchmarks/alerts.py measures how often they fire.
  - name: abslope-performance
    rules:
      - alert: AbslopeCoverageLost
        expr: >
          abslope_performance_misses_observed > 1.5 * abslope_performance_misses_expected
          and 2 * (sqrt(abslope_performance_misses_observed) - sqrt(abslope_performance_misses_expected)) > 3.6
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: The intervals miss the true value far more often than they state.
      - alert: AbslopeRisksTooLow
        expr: >
          abslope_performance_observed > 1.4 * abslope_performance_expected
          and 2 * (sqrt(abslope_performance_observed) - sqrt(abslope_performance_expected)) > 3.6
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "Far more patients are below {{ $labels.threshold }} than the risks said."
      - alert: AbslopeRisksTooHigh
        expr: >
          abslope_performance_expected > 1.4 * abslope_performance_observed
          and 2 * (sqrt(abslope_performance_expected) - sqrt(abslope_performance_observed + 1)) > 3.6
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Far fewer patients are below {{ $labels.threshold }} than the risks said."
      - alert: AbslopeBiased
        expr: >
          abs(abslope_performance_bias) > 0.25 * abslope_performance_rmse
          and abs(abslope_performance_bias) > 4 * abslope_performance_rmse / sqrt(abslope_performance_rows)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The predictions are too high or too low on average.

  # Silence from the rules above means nothing while one of the first four fires.
  - name: abslope-oversight
    rules:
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
      - alert: AbslopeOutcomesMissing
        expr: abslope_performance_rows < 20 and abslope_performance_answers > 100
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The service answers, but almost no true value comes back.
      - alert: AbslopePerformanceUnseen
        expr: abslope_ledger_up == 1 unless abslope_performance_rows
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The scrape has no figures of performance. It may lack an API key.
      - alert: AbslopeInputsDrifted
        expr: abslope_drift_drifted == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The values of {{ $labels.variable }} differ from those of the training table."

  - name: abslope-service
    rules:
      - alert: AbslopeNotReady
        expr: abslope_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No model is loaded.
      - alert: AbslopeModelRefused
        expr: abslope_model_load_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The model that should be live is damaged or gone.
      - alert: AbslopeSyntheticModel
        expr: abslope_model_info{synthetic="true"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The live model was trained on simulated patients, and is not for clinical use.
      - alert: AbslopeFailingRequests
        expr: sum without (method, route, status) (increase(abslope_requests_total{status=~"5.."}[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: Requests fail, or are shed under overload.
      - alert: AbslopeWorkersDying
        expr: increase(abslope_worker_starts_total[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: Workers keep being replaced.
      - alert: AbslopeLogDropping
        expr: increase(abslope_log_lines_dropped_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Whatever reads the log has stalled, and lines are lost.
