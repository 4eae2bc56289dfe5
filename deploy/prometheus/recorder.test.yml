rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: the recorder's lag is measured against the topics' retention
    interval: 1m
    input_series:
      - {series: 'adalloc_recorder_lag_seconds{job="adalloc", instance="r"}', values: 86400x30 259200x30}
      - {series: 'adalloc_recorder_retention_seconds{job="adalloc", instance="r"}', values: 345600x61}
    alert_rule_test:
      - {eval_time: 30m, alertname: AdallocRecorderLag, exp_alerts: []}
      - eval_time: 50m
        alertname: AdallocRecorderLag
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: The recorder is 3d 0h 0m 0s behind, and Kafka will delete what it has not read.
              runbook_url: docs/operating/runbook.md#adallocrecorderlag

  - name: a recorder that has gone is missed, but only where there was one
    interval: 1m
    input_series:
      - {series: 'adalloc_recorder_lag_seconds{job="adalloc", instance="r"}', values: 5x10 stale}
      - {series: 'up{job="adalloc-without", instance="w"}', values: 1x120}
    alert_rule_test:
      - {eval_time: 30m, alertname: AdallocRecorderGone, exp_alerts: []}
      - eval_time: 80m
        alertname: AdallocRecorderGone
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: No recorder has run for an hour, so reports and invoices stand still.
              runbook_url: docs/operating/runbook.md#adallocrecordergone
