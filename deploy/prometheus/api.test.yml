rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: callers' mistakes pass, and our own failures do not
    interval: 1m
    input_series:
      - {series: 'adalloc_api_backlog_bytes{job="adalloc", instance="api"}', values: 0x40}
      - {series: 'adalloc_events_total{job="adalloc", instance="api"}', values: 0+6000x40}
      - {series: 'adalloc_events_total{job="adalloc", instance="worker"}', values: 0+6000000x40}
      - {series: 'adalloc_api_refusals_total{job="adalloc", instance="api", status="400"}', values: 0+6000x40}
      - {series: 'adalloc_api_refusals_total{job="adalloc", instance="api", status="503"}', values: 0x10 60+60x30}
      - {series: 'adalloc_api_missed_tmax_total{job="adalloc", instance="api"}', values: 0x20 60+60x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: AdallocApiFailing, exp_alerts: []}
      - eval_time: 30m
        alertname: AdallocApiFailing
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: The API fails or misses tmax on 2.0 requests a second.
              runbook_url: docs/operating/runbook.md#adallocapifailing

  - name: a backlog that Kafka does not take
    interval: 1m
    input_series:
      - {series: 'adalloc_api_stalled_seconds{job="adalloc", instance="api"}', values: 0x4 30 0 60+60x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: AdallocApiBacklog, exp_alerts: []}
      - eval_time: 9m
        alertname: AdallocApiBacklog
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: Kafka has not taken the API's decisions for 3m 0s.
              runbook_url: docs/operating/runbook.md#adallocapibacklog

  - name: a busy API does not hide a worker that gets nowhere
    interval: 1m
    input_series:
      - {series: 'adalloc_api_backlog_bytes{job="adalloc", instance="api"}', values: 0x20}
      - {series: 'adalloc_events_total{job="adalloc", instance="api"}', values: 0+600000x20}
      - {series: 'adalloc_duplicates_total{job="adalloc", instance="api"}', values: 0x20}
      - {series: 'adalloc_dead_letters_total{job="adalloc", instance="api"}', values: 0x20}
      - {series: 'adalloc_events_total{job="adalloc", instance="worker"}', values: 0x20}
      - {series: 'adalloc_duplicates_total{job="adalloc", instance="worker"}', values: 0x20}
      - {series: 'adalloc_dead_letters_total{job="adalloc", instance="worker"}', values: 0x20}
      - {series: 'adalloc_partitions{job="adalloc", instance="worker"}', values: 1x20}
      - {series: 'adalloc_consumer_lag_records{job="adalloc", instance="worker", partition="0"}', values: 5000x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: AdallocLag
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: 5k records are waiting to be decided.
              runbook_url: docs/operating/runbook.md#adalloclag
      - eval_time: 15m
        alertname: AdallocNothingDecided
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: Workers are failing or records are waiting, and nothing is being decided.
              runbook_url: docs/operating/runbook.md#adallocnothingdecided
