# One scrape job is one deployment, with its workers and its trainer, and is named adalloc or
# adalloc-something. Ledger figures are taken by `max by (job)`, so that an alert carries on when
# partition 0, and with it those series, moves to another worker. Only an API process has
# adalloc_api_backlog_bytes, so `unless` that leaves the workers.
groups:
  - name: adalloc-delivery
    rules:
      - alert: AdallocUnderPacing
        expr: max by (job, campaign) (adalloc_campaign_off_pace_ratio{pace="behind"}) > 0.2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is behind by {{ $value | humanizePercentage }} of today's goal."
          # Not a label, or a change of cause would start the 30 minutes again.
          description: '{{ with printf "adalloc_campaign_off_pace_ratio{job=%q, campaign=%q}" $labels.job $labels.campaign | query }}{{ first . | label "why" }}{{ end }}'
          runbook_url: docs/operating/runbook.md#adallocunderpacing

      - alert: AdallocEarlyExhaustion
        expr: max by (job, campaign) (adalloc_campaign_off_pace_ratio{pace="spent_early"}) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is spent, with {{ $value | humanizePercentage }} of its traffic to come."
          runbook_url: docs/operating/runbook.md#adallocearlyexhaustion

      - alert: AdallocFlightShortfall
        expr: max by (job, campaign) (adalloc_campaign_flight_shortfall_ratio) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is forecast to end its flight {{ $value | humanizePercentage }} short."
          description: '{{ with printf "adalloc_campaign_flight_shortfall_info{job=%q, campaign=%q}" $labels.job $labels.campaign | query }}{{ first . | label "why" }}{{ end }}'
          runbook_url: docs/operating/runbook.md#adallocflightshortfall

      - alert: AdallocNoticesStopped
        expr: count by (job) (max by (job, campaign) (adalloc_campaign_silent) == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Notices have stopped for {{ $value }} of the campaigns, so their ads are not billed."
          runbook_url: docs/operating/runbook.md#adallocnoticesstopped

      - alert: AdallocNoNoticeYet
        expr: >-
          max by (job, campaign) (adalloc_campaign_held_micros) > 0
          and max by (job, campaign) (adalloc_campaign_total_impressions) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has been winning for an hour, and none of its ads has been reported as shown."
          runbook_url: docs/operating/runbook.md#adallocnonoticeyet

      - alert: AdallocBalanceLow
        expr: min by (job, advertiser) (adalloc_advertiser_balance_seconds) < 3 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The balance of {{ $labels.advertiser }} will last {{ $value | humanizeDuration }}."
          runbook_url: docs/operating/runbook.md#adallocbalancelow

      - alert: AdallocUnserved
        expr: max by (job, reason, cause) (adalloc_unserved_ratio)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of events are unserved ({{ $labels.reason }}): {{ $labels.cause }}."
          runbook_url: docs/operating/runbook.md#adallocunserved

      # In a UTC day's first two hours the bound rests on too little traffic.
      - alert: AdallocLowRatio
        expr: >-
          max by (job) (adalloc_competitive_ratio) < 0.85
          and max by (job) (adalloc_stream_time_seconds) % 86400 > 7200
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Today's value is {{ $value | humanizePercentage }} of the bound on the optimum."
          runbook_url: docs/operating/runbook.md#adalloclowratio

      - alert: AdallocDrift
        expr: max by (job) (adalloc_drift_ratio) > 0.3
        for: 30m
        labels: {severity: info}
        annotations:
          summary: 'Traffic is {{ $value | printf "%.2f" }} from the forecast, on a scale of 0 to 1.'
          runbook_url: docs/operating/runbook.md#adallocdrift

      - alert: AdallocStalePlan
        expr: max by (job) (adalloc_plan_age_seconds) > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The plan is {{ $value | humanizeDuration }} old in event time."
          runbook_url: docs/operating/runbook.md#adallocstaleplan

      - alert: AdallocNoPlan
        expr: >-
          min by (job) (adalloc_plan_version) == 0
          and sum by (job) (rate(adalloc_events_total[5m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Events are being decided with no plan.
          runbook_url: docs/operating/runbook.md#adallocnoplan

  - name: adalloc-service
    rules:
      - alert: AdallocLedgerBehind
        expr: max by (job) (adalloc_ledger_behind) == 1
        labels: {severity: critical}
        annotations:
          summary: Serving is halted until the ledger is repaired.
          runbook_url: docs/operating/runbook.md#adallocledgerbehind

      # More than a minute's work at the present rate, and more than a trickle. A worker that keeps
      # losing its partitions exports their lag only now and then.
      - alert: AdallocLag
        expr: >-
          sum by (job) (max by (job, partition) (last_over_time(adalloc_consumer_lag_records[2m]))) > 1000
          > 60 * sum by (job) (
            rate(adalloc_events_total[5m]) unless on (job, instance) adalloc_api_backlog_bytes
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanize }} records are waiting to be decided."
          runbook_url: docs/operating/runbook.md#adalloclag

      - alert: AdallocDeadLetters
        expr: >-
          sum by (job) (rate(adalloc_dead_letters_total[10m]))
          / sum by (job) (rate(adalloc_dead_letters_total[10m]) + rate(adalloc_events_total[10m]))
          > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of records are invalid."
          runbook_url: docs/operating/runbook.md#adallocdeadletters

      # The loss is found as a worker starts, so the counter may never be scraped at zero.
      - alert: AdallocLostRecords
        expr: >-
          sum by (job) (
            increase(adalloc_lost_records_total[1h]) > 0
            or (adalloc_lost_records_total > 0 unless adalloc_lost_records_total offset 1h)
          )
        labels: {severity: warning}
        annotations:
          summary: Retention deleted records before they were decided.
          runbook_url: docs/operating/runbook.md#adalloclostrecords

      # Looking back catches a process that is ready between its failures.
      - alert: AdallocNotReady
        expr: >-
          (min_over_time(adalloc_ready[2m]) == 0 unless on (job) adalloc_ledger_behind == 1)
          or up{job=~"adalloc(-.+)?"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is down or not ready."
          runbook_url: docs/operating/runbook.md#adallocnotready

      # Discovery forgets a container that has stopped, which leaves no `up` to be 0.
      - alert: AdallocNotServing
        expr: >-
          (
            (count by (job) (up{job=~"adalloc(-.+)?"}) unless on (job) adalloc_partitions > 0)
            unless on (job) adalloc_ledger_behind == 1
          ) or absent(up{job=~"adalloc(-.+)?"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker owns a partition, so nothing is being decided.
          runbook_url: docs/operating/runbook.md#adallocnotserving

      # Workers that own partitions, if only now and then, and get nowhere. One waiting offset may
      # be a transaction's marker.
      - alert: AdallocNothingDecided
        expr: >-
          sum by (job) (
            rate(adalloc_events_total[2m]) + rate(adalloc_duplicates_total[2m])
            + rate(adalloc_dead_letters_total[2m])
            unless on (job, instance) adalloc_api_backlog_bytes
          ) == 0
          and on (job) (
            last_over_time(adalloc_consumer_lag_records[2m]) > 1
            or min_over_time(adalloc_ready[2m]) == 0 and on (job, instance) adalloc_partitions
          )
          and on (job) max_over_time(adalloc_partitions[10m]) > 0
          unless on (job) adalloc_ledger_behind == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Workers are failing or records are waiting, and nothing is being decided.
          runbook_url: docs/operating/runbook.md#adallocnothingdecided

  - name: adalloc-api
    rules:
      - alert: AdallocApiFailing
        expr: >-
          sum by (job) (
            rate(adalloc_api_refusals_total{status=~"5.."}[2m]) or rate(adalloc_api_missed_tmax_total[2m])
          )
          > 0.01 * sum by (job) (
            rate(adalloc_events_total[2m]) and on (job, instance) adalloc_api_backlog_bytes
          )
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: 'The API fails or misses tmax on {{ $value | printf "%.1f" }} requests a second.'
          runbook_url: docs/operating/runbook.md#adallocapifailing

      - alert: AdallocApiBacklog
        expr: max by (job) (adalloc_api_stalled_seconds) > 60
        labels: {severity: warning}
        annotations:
          summary: "Kafka has not taken the API's decisions for {{ $value | humanizeDuration }}."
          runbook_url: docs/operating/runbook.md#adallocapibacklog

  - name: adalloc-recorder
    rules:
      - alert: AdallocRecorderLag
        expr: >-
          max by (job) (adalloc_recorder_lag_seconds)
          > 0.5 * min by (job) (adalloc_recorder_retention_seconds > 0)
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The recorder is {{ $value | humanizeDuration }} behind, and Kafka will delete what it has not read."
          runbook_url: docs/operating/runbook.md#adallocrecorderlag

      # One that is not running reports no lag, and discovery by DNS no longer lists it.
      - alert: AdallocRecorderGone
        expr: >-
          count by (job) (last_over_time(adalloc_recorder_lag_seconds[14d]))
          unless count by (job) (last_over_time(adalloc_recorder_lag_seconds[1h]))
        labels: {severity: warning}
        annotations:
          summary: No recorder has run for an hour, so reports and invoices stand still.
          runbook_url: docs/operating/runbook.md#adallocrecordergone
