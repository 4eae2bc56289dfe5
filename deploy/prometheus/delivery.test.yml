rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: under-pacing outlasts a change of exporter and of reason
    interval: 1m
    input_series:
      - {series: 'adalloc_campaign_off_pace_ratio{job="adalloc", instance="a", campaign="shoes", pace="behind", why="x"}', values: 0.4x15 stale}
      - {series: 'adalloc_campaign_off_pace_ratio{job="adalloc", instance="b", campaign="shoes", pace="behind", why="y"}', values: _x16 0.4x30}
      - {series: 'adalloc_campaign_off_pace_ratio{job="adalloc", instance="b", campaign="slightly", pace="behind", why="y"}', values: 0.15x45}
      - {series: 'adalloc_campaign_off_pace_ratio{job="adalloc", instance="b", campaign="eager", pace="ahead", why="z"}', values: 0.5x45}
    alert_rule_test:
      - {eval_time: 25m, alertname: AdallocUnderPacing, exp_alerts: []}
      - eval_time: 31m
        alertname: AdallocUnderPacing
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning, campaign: shoes}
            exp_annotations:
              summary: shoes is behind by 40% of today's goal.
              description: "y"
              runbook_url: docs/operating/runbook.md#adallocunderpacing

  - name: early exhaustion names only the campaign that is spent
    interval: 1m
    input_series:
      - {series: 'adalloc_campaign_off_pace_ratio{job="adalloc", instance="a", campaign="shoes", pace="spent_early"}', values: 0.25x10}
      - {series: 'adalloc_campaign_off_pace_ratio{job="adalloc", instance="a", campaign="eager", pace="ahead"}', values: 0.5x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: AdallocEarlyExhaustion, exp_alerts: []}
      - eval_time: 6m
        alertname: AdallocEarlyExhaustion
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning, campaign: shoes}
            exp_annotations:
              summary: shoes is spent, with 25% of its traffic to come.
              runbook_url: docs/operating/runbook.md#adallocearlyexhaustion

  - name: a low ratio counts from 02:00 UTC
    interval: 1m
    input_series:
      - {series: 'adalloc_competitive_ratio{job="adalloc", instance="a"}', values: 0.7x180}
      - {series: 'adalloc_stream_time_seconds{job="adalloc", instance="a"}', values: 1772582400+60x180}
      - {series: 'adalloc_competitive_ratio{job="adalloc-eu", instance="a"}', values: 0.95x180}
      - {series: 'adalloc_stream_time_seconds{job="adalloc-eu", instance="a"}', values: 1772582400+60x180}
    alert_rule_test:
      - {eval_time: 140m, alertname: AdallocLowRatio, exp_alerts: []}
      - eval_time: 155m
        alertname: AdallocLowRatio
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: Today's value is 70% of the bound on the optimum.
              runbook_url: docs/operating/runbook.md#adalloclowratio

  - name: drift must last
    interval: 1m
    input_series:
      - {series: 'adalloc_drift_ratio{job="adalloc", instance="a"}', values: 0.6x20 0.1x20 0.45x40}
    alert_rule_test:
      - {eval_time: 35m, alertname: AdallocDrift, exp_alerts: []}
      - eval_time: 75m
        alertname: AdallocDrift
        exp_alerts:
          - exp_labels: {job: adalloc, severity: info}
            exp_annotations:
              summary: Traffic is 0.45 from the forecast, on a scale of 0 to 1.
              runbook_url: docs/operating/runbook.md#adallocdrift

  - name: a plan goes stale, though one process has none
    interval: 5m
    input_series:
      - {series: 'adalloc_plan_age_seconds{job="adalloc", instance="a"}', values: 0+300x15}
      - {series: 'adalloc_plan_age_seconds{job="adalloc", instance="b"}', values: NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN}
    alert_rule_test:
      - {eval_time: 65m, alertname: AdallocStalePlan, exp_alerts: []}
      - eval_time: 75m
        alertname: AdallocStalePlan
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: The plan is 1h 15m 0s old in event time.
              runbook_url: docs/operating/runbook.md#adallocstaleplan

  - name: having no plan matters only while there is traffic
    interval: 1m
    input_series:
      - {series: 'adalloc_plan_version{job="adalloc", instance="a"}', values: 0x100}
      - {series: 'adalloc_events_total{job="adalloc", instance="a"}', values: 0x40 0+600x60}
      - {series: 'adalloc_plan_version{job="adalloc-eu", instance="a"}', values: 7x100}
      - {series: 'adalloc_events_total{job="adalloc-eu", instance="a"}', values: 0+600x100}
    alert_rule_test:
      - {eval_time: 40m, alertname: AdallocNoPlan, exp_alerts: []}
      - eval_time: 80m
        alertname: AdallocNoPlan
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning}
            exp_annotations:
              summary: Events are being decided with no plan.
              runbook_url: docs/operating/runbook.md#adallocnoplan

  - name: a flight that will end short is named, and one on course is not
    interval: 1m
    input_series:
      - {series: 'adalloc_campaign_flight_shortfall_ratio{job="adalloc", instance="a", campaign="shoes"}', values: 0x10 0.33x40}
      - {series: 'adalloc_campaign_flight_shortfall_ratio{job="adalloc", instance="a", campaign="travel"}', values: 0x50}
      - {series: 'adalloc_campaign_flight_shortfall_info{job="adalloc", instance="a", campaign="shoes", why="outbid: boots"}', values: _x11 1x40}
    alert_rule_test:
      - {eval_time: 35m, alertname: AdallocFlightShortfall, exp_alerts: []}
      - eval_time: 45m
        alertname: AdallocFlightShortfall
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning, campaign: shoes}
            exp_annotations:
              summary: shoes is forecast to end its flight 33% short.
              description: "outbid: boots"
              runbook_url: docs/operating/runbook.md#adallocflightshortfall

  - name: unserved traffic must last, and comes with its cause
    interval: 1m
    input_series:
      - {series: 'adalloc_unserved_ratio{job="adalloc", instance="a", reason="late", cause="a clock is wrong"}', values: 0.2x2 stale _x6 1x10}
    alert_rule_test:
      - {eval_time: 8m, alertname: AdallocUnserved, exp_alerts: []}
      - eval_time: 17m
        alertname: AdallocUnserved
        exp_alerts:
          - exp_labels: {job: adalloc, severity: warning, reason: late, cause: a clock is wrong}
            exp_annotations:
              summary: "100% of events are unserved (late): a clock is wrong."
              runbook_url: docs/operating/runbook.md#adallocunserved

  - name: a campaign that holds money and has never had a notice
    interval: 1m
    input_series:
      - {series: 'adalloc_campaign_held_micros{job="adalloc", instance="a", campaign="shoes"}', values: 5000x70}
      - {series: 'adalloc_campaign_total_impressions{job="adalloc", instance="a", campaign="shoes"}', values: 0x70}
      - {series: 'adalloc_campaign_held_micros{job="adalloc", instance="a", campaign="heard"}', values: 5000x70}
      - {series: 'adalloc_campaign_total_impressions{job="adalloc", instance="a", campaign="heard"}', values: 0x40 1x30}
      - {series: 'adalloc_campaign_held_micros{job="adalloc", instance="a", campaign="idle"}', values: 0x70}
      - {series: 'adalloc_campaign_total_impressions{job="adalloc", instance="a", campaign="idle"}', values: 0x70}
    alert_rule_test:
      - {eval_time: 55m, alertname: AdallocNoNoticeYet, exp_alerts: []}
      - eval_time: 65m
        alertname: AdallocNoNoticeYet
        exp_alerts:
          - exp_labels: {job: adalloc, campaign: shoes, severity: warning}
            exp_annotations:
              summary: shoes has been winning for an hour, and none of its ads has been reported as shown.
              runbook_url: docs/operating/runbook.md#adallocnonoticeyet

  - name: campaigns whose notices have stopped make one alert
    interval: 1m
    input_series:
      - {series: 'adalloc_campaign_silent{job="adalloc", instance="a", campaign="shoes"}', values: 0x4 1x10}
      - {series: 'adalloc_campaign_silent{job="adalloc", instance="a", campaign="travel"}', values: 0x4 1x10}
      - {series: 'adalloc_campaign_silent{job="adalloc", instance="a", campaign="heard"}', values: 0x15}
    alert_rule_test:
      - {eval_time: 8m, alertname: AdallocNoticesStopped, exp_alerts: []}
      - eval_time: 11m
        alertname: AdallocNoticesStopped
        exp_alerts:
          - exp_labels: {job: adalloc, severity: critical}
            exp_annotations:
              summary: Notices have stopped for 2 of the campaigns, so their ads are not billed.
              runbook_url: docs/operating/runbook.md#adallocnoticesstopped

  - name: a prepaid balance that will end within three days
    interval: 1m
    input_series:
      - {series: 'adalloc_advertiser_balance_seconds{job="adalloc", instance="a", advertiser="acme"}', values: 300000x4 172800x10}
      - {series: 'adalloc_advertiser_balance_seconds{job="adalloc", instance="a", advertiser="rich"}', values: 900000x15}
    alert_rule_test:
      - {eval_time: 8m, alertname: AdallocBalanceLow, exp_alerts: []}
      - eval_time: 11m
        alertname: AdallocBalanceLow
        exp_alerts:
          - exp_labels: {job: adalloc, advertiser: acme, severity: warning}
            exp_annotations:
              summary: The balance of acme will last 2d 0h 0m 0s.
              runbook_url: docs/operating/runbook.md#adallocbalancelow
