rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a halt raises one alert, at once
    interval: 1m
    input_series:
      - {series: 'adalloc_ledger_behind{job="adalloc", instance="a"}', values: 0x4 1x20}
      - {series: 'adalloc_ledger_behind{job="adalloc", instance="b"}', values: 0x4 1x20}
      - {series: 'adalloc_ready{job="adalloc", instance="a"}', values: 1x4 0x20}
      - {series: 'adalloc_partitions{job="adalloc", instance="a"}', values: 2x4 0x20}
      - {series: 'up{job="adalloc", instance="a"}', values: 1x25}
    alert_rule_test:
      - {eval_time: 4m, alertname: AdallocLedgerBehind, exp_alerts: []}
      - eval_time: 5m
        alertname: AdallocLedgerBehind
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: Serving is halted until the ledger is repaired.
              runbook_url: docs/operating/runbook.md#adallocledgerbehind
      - {eval_time: 20m, alertname: AdallocNotReady, exp_alerts: []}
      - {eval_time: 20m, alertname: AdallocNotServing, exp_alerts: []}

  - name: lag is measured against the rate, and a partition counts once
    interval: 1m
    input_series:
      - {series: 'adalloc_consumer_lag_records{job="adalloc", instance="a", partition="0"}', values: 5000x20 90000x20}
      - {series: 'adalloc_consumer_lag_records{job="adalloc", instance="b", partition="0"}', values: 5000x20 90000x20}
      - {series: 'adalloc_events_total{job="adalloc", instance="a"}', values: 0+60000x41}
      - {series: 'adalloc_consumer_lag_records{job="adalloc-idle", instance="a", partition="0"}', values: 3x41}
      - {series: 'adalloc_events_total{job="adalloc-idle", instance="a"}', values: 0x41}
    alert_rule_test:
      - {eval_time: 20m, alertname: AdallocLag, exp_alerts: []}
      - eval_time: 30m
        alertname: AdallocLag
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: 90k records are waiting to be decided.
              runbook_url: docs/operating/runbook.md#adalloclag

  - name: a stray dead letter passes, and a steady share does not
    interval: 1m
    input_series:
      - {series: 'adalloc_dead_letters_total{job="adalloc", instance="a"}', values: 0x5 1x20 1+100x30}
      - {series: 'adalloc_events_total{job="adalloc", instance="a"}', values: 0+900x57}
    alert_rule_test:
      - {eval_time: 14m, alertname: AdallocDeadLetters, exp_alerts: []}
      - eval_time: 50m
        alertname: AdallocDeadLetters
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: 10% of records are invalid.
              runbook_url: docs/operating/runbook.md#adallocdeadletters

  - name: lost records are reported for an hour
    interval: 1m
    input_series:
      - {series: 'adalloc_lost_records_total{job="adalloc", instance="a"}', values: 0x70 500x90}
    alert_rule_test:
      - {eval_time: 70m, alertname: AdallocLostRecords, exp_alerts: []}
      - eval_time: 72m
        alertname: AdallocLostRecords
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: Retention deleted records before they were decided.
              runbook_url: docs/operating/runbook.md#adalloclostrecords
      - {eval_time: 140m, alertname: AdallocLostRecords, exp_alerts: []}

  - name: so are those lost before a worker's first scrape
    interval: 1m
    input_series:
      - {series: 'adalloc_lost_records_total{job="adalloc", instance="a"}', values: 500x90}
    alert_rule_test:
      - eval_time: 2m
        alertname: AdallocLostRecords
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: Retention deleted records before they were decided.
              runbook_url: docs/operating/runbook.md#adalloclostrecords
      - {eval_time: 70m, alertname: AdallocLostRecords, exp_alerts: []}

  - name: a process that is down or waiting is named
    interval: 1m
    input_series:
      - {series: 'adalloc_ready{job="adalloc", instance="a"}', values: 0x10}
      - {series: 'adalloc_ready{job="adalloc", instance="b"}', values: 1x10}
      - {series: 'up{job="adalloc", instance="b"}', values: 1x10}
      - {series: 'up{job="adalloc", instance="c"}', values: 0x10}
      - {series: 'up{job="other", instance="d"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: AdallocNotReady, exp_alerts: []}
      - eval_time: 6m
        alertname: AdallocNotReady
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning, instance: a}
            exp_annotations:
              summary: a is down or not ready.
              runbook_url: docs/operating/runbook.md#adallocnotready
          - exp_labels: {job: adalloc, severity: warning, instance: c}
            exp_annotations:
              summary: c is down or not ready.
              runbook_url: docs/operating/runbook.md#adallocnotready

  - name: the workers vanish from discovery, and later the trainer too
    interval: 1m
    input_series:
      - {series: 'adalloc_partitions{job="adalloc", instance="a"}', values: 4x10 stale}
      - {series: 'up{job="adalloc", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="adalloc", instance="trainer"}', values: 1x20 stale}
    alert_rule_test:
      - {eval_time: 10m, alertname: AdallocNotServing, exp_alerts: []}
      - eval_time: 18m
        alertname: AdallocNotServing
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: No worker owns a partition, so nothing is being decided.
              runbook_url: docs/operating/runbook.md#adallocnotserving
      - eval_time: 30m
        alertname: AdallocNotServing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No worker owns a partition, so nothing is being decided.
              runbook_url: docs/operating/runbook.md#adallocnotserving

  - name: workers flap while Redis refuses writes
    interval: 1m
    input_series:
      - {series: 'adalloc_events_total{job="adalloc", instance="a"}', values: 0+600x4 2400x15}
      - {series: 'adalloc_duplicates_total{job="adalloc", instance="a"}', values: 0x20}
      - {series: 'adalloc_dead_letters_total{job="adalloc", instance="a"}', values: 0x20}
      - {series: 'adalloc_ready{job="adalloc", instance="a"}', values: 1x4 0 1 0 1 0 1 0 1 0 1 0 1 0 1}
      - {series: 'adalloc_partitions{job="adalloc", instance="a"}', values: 2x4 0 2 0 2 0 2 0 2 0 2 0 2 0 2}
      - {series: 'adalloc_consumer_lag_records{job="adalloc", instance="a", partition="0"}', values: 0x4 stale 9000 stale 9000 stale 9000 stale 9000 stale 9000 stale 9000 stale 9000}
    alert_rule_test:
      - {eval_time: 5m, alertname: AdallocNothingDecided, exp_alerts: []}
      - eval_time: 10m
        alertname: AdallocNothingDecided
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: Workers are failing or records are waiting, and nothing is being decided.
              runbook_url: docs/operating/runbook.md#adallocnothingdecided
      - eval_time: 12m
        alertname: AdallocNotReady
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning, instance: a}
            exp_annotations:
              summary: a is down or not ready.
              runbook_url: docs/operating/runbook.md#adallocnotready
      - eval_time: 13m
        alertname: AdallocLag
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: 9k records are waiting to be decided.
              runbook_url: docs/operating/runbook.md#adalloclag

  - name: a ready worker is stuck on a few records, and another deployment is only idle
    interval: 1m
    input_series:
      - {series: 'adalloc_events_total{job="adalloc", instance="a"}', values: 50x20}
      - {series: 'adalloc_duplicates_total{job="adalloc", instance="a"}', values: 0x20}
      - {series: 'adalloc_dead_letters_total{job="adalloc", instance="a"}', values: 0x20}
      - {series: 'adalloc_ready{job="adalloc", instance="a"}', values: 1x20}
      - {series: 'adalloc_partitions{job="adalloc", instance="a"}', values: 1x20}
      - {series: 'adalloc_consumer_lag_records{job="adalloc", instance="a", partition="0"}', values: 0x9 40x10}
      - {series: 'adalloc_events_total{job="adalloc-idle", instance="a"}', values: 50x20}
      - {series: 'adalloc_duplicates_total{job="adalloc-idle", instance="a"}', values: 0x20}
      - {series: 'adalloc_dead_letters_total{job="adalloc-idle", instance="a"}', values: 0x20}
      - {series: 'adalloc_ready{job="adalloc-idle", instance="a"}', values: 1x20}
      - {series: 'adalloc_partitions{job="adalloc-idle", instance="a"}', values: 1x20}
      - {series: 'adalloc_consumer_lag_records{job="adalloc-idle", instance="a", partition="0"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: AdallocNothingDecided, exp_alerts: []}
      - eval_time: 14m
        alertname: AdallocNothingDecided
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: Workers are failing or records are waiting, and nothing is being decided.
              runbook_url: docs/operating/runbook.md#adallocnothingdecided
