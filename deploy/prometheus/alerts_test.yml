# promtool test rules alerts_test.yml
# Each alert has a case that fires and one that stays quiet. They read ALERTS, so that the wording
# of an alert is not repeated here.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: lost data fires, in a container or in raw mode
    interval: 1m
    input_series:
      - {series: 'fecstream_groups_total{instance="a",outcome="lost"}', values: 0x9 1x9}
      - series: grpc_server_handled_total{instance="b",grpc_service="fecstream.v1.FecService",grpc_code="DataLoss"}
        values: 0x9 1x9
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{value: 2}]
  - name: lost data names its client
    interval: 1m
    input_series:
      - {series: 'fecstream_groups_total{instance="a",outcome="lost"}', values: 0x9 1x9}
      - {series: 'fecstream_source_losses_total{instance="a",client="north"}', values: 0x9 1x9}
      - {series: 'fecstream_source_losses_total{instance="a",client="south"}', values: 0x19}
    promql_expr_test:
      - expr: count by (client) (ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{client="north"}', value: 1}]
  - name: repairs, an inner code's failures and an old loss stay quiet
    interval: 1m
    input_series:
      - {series: 'fecstream_groups_total{outcome="lost"}', values: 3x20}
      - {series: 'fecstream_groups_total{outcome="repaired"}', values: 0+50x20}
      - {series: 'fecstream_blocks_total{outcome="uncorrectable"}', values: 0+50x20}
    alert_rule_test: [{alertname: FecstreamDataLost, eval_time: 20m, exp_alerts: []}]

  - name: a loss before the first scrape fires, for 15 minutes
    interval: 1m
    input_series:
      - {series: 'fecstream_source_last_loss_timestamp_seconds{client="north"}', values: _x4 200x40}
      - {series: 'fecstream_source_losses_total{client="north"}', values: _x4 1x40}
      - {series: 'fecstream_source_last_loss_timestamp_seconds{client="south"}', values: _x4 0x40}
    alert_rule_test:
      - {alertname: FecstreamDataLost, eval_time: 21m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (client) (ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 4m
        exp_samples: [{labels: '{client="north"}', value: 1}]
      - expr: count by (client) (ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{client="north"}', value: 1}]
  - name: a loss goes on firing through a kill and a restart
    interval: 1m
    input_series:
      - series: fecstream_source_last_loss_timestamp_seconds{client="north"}
        values: 0 0 100 stale _ _ 0x20
    alert_rule_test:
      - {alertname: FecstreamDataLost, eval_time: 1m, exp_alerts: []}
      - {alertname: FecstreamDataLost, eval_time: 19m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 4m
        exp_samples: [{value: 1}]
      - expr: count(ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 15m
        exp_samples: [{value: 1}]
  - name: a second loss fires though a restart has left the count the same
    interval: 1m
    input_series:
      - series: fecstream_source_last_loss_timestamp_seconds{client="north"}
        values: 10x29 1790x9
      - {series: 'fecstream_source_losses_total{client="north"}', values: 1x39}
    alert_rule_test:
      - {alertname: FecstreamDataLost, eval_time: 29m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 30m
        exp_samples: [{value: 1}]
  - name: a loss during an hour without scrapes fires, and an old one does not
    interval: 1m
    input_series:
      - series: fecstream_source_last_loss_timestamp_seconds{client="north"}
        values: 0x20 stale _x59 1500x5
      - series: fecstream_source_last_loss_timestamp_seconds{client="south"}
        values: 5x20 stale _x59 5x5
    promql_expr_test:
      - expr: count by (client) (ALERTS{alertname="FecstreamDataLost",alertstate="firing"})
        eval_time: 82m
        exp_samples: [{labels: '{client="north"}', value: 1}]

  - name: a wiped container fires, and then clears
    interval: 1m
    input_series:
      - series: fecstream_client_last_unrecognised_timestamp_seconds{client="north"}
        values: 0x4 290x30
    alert_rule_test:
      - {alertname: FecstreamInputUnrecognised, eval_time: 4m, exp_alerts: []}
      - {alertname: FecstreamInputUnrecognised, eval_time: 21m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamInputUnrecognised",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{value: 1}]

  - name: one near miss fires, and then clears
    interval: 1m
    input_series:
      - series: fecstream_source_last_near_miss_timestamp_seconds{client="north"}
        values: 0x4 290x30
    alert_rule_test:
      - {alertname: FecstreamNearMiss, eval_time: 4m, exp_alerts: []}
      - {alertname: FecstreamNearMiss, eval_time: 21m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamNearMiss",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{value: 1}]

  - name: a scrub of an empty mount point fires, and one that failed has its own alert
    interval: 1m
    input_series:
      - {series: 'fecstream_scrub_bytes{path="/data"}', values: 900x4 0x9}
      - {series: 'fecstream_scrub_files{path="/data",outcome="error"}', values: 0x9 1x4}
      - {series: 'fecstream_scrub_bytes{path="/tree",command="maintain"}', values: 0x14}
    alert_rule_test:
      - {alertname: FecstreamScrubFoundNothing, eval_time: 4m, exp_alerts: []}
      - {alertname: FecstreamScrubFoundNothing, eval_time: 11m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamScrubFoundNothing",alertstate="firing"})
        eval_time: 6m
        exp_samples: [{value: 1}]

  - name: a few refusals stay quiet, and a wrong token on every call fires
    interval: 1m
    input_series:
      - series: grpc_server_handled_total{grpc_service="fecstream.v1.FecService"}
        values: 0+100x40
      - {series: 'fecstream_refusals_total{reason="token"}', values: 0+10x20 300+100x19}
    alert_rule_test:
      - {alertname: FecstreamCallsRefused, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamCallsRefused",alertstate="firing"})
        eval_time: 38m
        exp_samples: [{value: 1}]

  - name: no TLS and a long life stay quiet, and a certificate's last 14 days fire
    interval: 1m
    input_series:
      - {series: 'fecstream_certificate_expiry_timestamp_seconds{instance="a"}', values: 0x20}
      - {series: 'fecstream_certificate_expiry_timestamp_seconds{instance="b"}', values: 1210200x20}
    alert_rule_test:
      - {alertname: FecstreamCertificateExpiring, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamCertificateExpiring",alertstate="firing"})
        eval_time: 11m
        exp_samples: [{value: 1}]

  - name: a failed reload fires until one succeeds
    interval: 1m
    input_series:
      - {series: 'fecstream_last_reload_timestamp_seconds{outcome="failed"}', values: 0x4 290x15}
      - {series: 'fecstream_last_reload_timestamp_seconds{outcome="ok"}', values: 0x14 890x5}
    alert_rule_test:
      - {alertname: FecstreamReloadFailed, eval_time: 4m, exp_alerts: []}
      - {alertname: FecstreamReloadFailed, eval_time: 15m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamReloadFailed",alertstate="firing"})
        eval_time: 14m
        exp_samples: [{value: 1}]

  - name: a link that loses 1% of its messages after repair fires
    interval: 1m
    input_series:
      - {series: 'fecstream_messages_total{outcome="clean"}', values: 0+60000x20}
      - {series: 'fecstream_messages_total{outcome="lost"}', values: 0x9 600+600x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamLinkLosingMessages",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{value: 1}]
  - name: dropped packets, and losses within the promise, stay quiet
    interval: 1m
    input_series:
      - {series: 'fecstream_packets_total{outcome="missing"}', values: 0+3800x20}
      - {series: 'fecstream_messages_total{outcome="clean"}', values: 0+57000x20}
      - {series: 'fecstream_messages_total{outcome="repaired"}', values: 0+3000x20}
      - {series: 'fecstream_messages_total{outcome="lost"}', values: 0x9 9x10}
    alert_rule_test: [{alertname: FecstreamLinkLosingMessages, eval_time: 20m, exp_alerts: []}]

  - name: a deleted file fires, and a moved one stays quiet
    interval: 1m
    input_series:
      - {series: 'fecstream_scrub_files{path="/data",outcome="missing"}', values: 0x4 1x4}
      - {series: 'fecstream_scrub_files{path="/data",outcome="moved"}', values: 7x9}
    alert_rule_test: [{alertname: FecstreamStoredFilesMissing, eval_time: 3m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamStoredFilesMissing",alertstate="firing"})
        eval_time: 7m
        exp_samples: [{value: 1}]

  - name: a good night stays quiet, and a held one fires
    interval: 1m
    input_series: [{series: 'fecstream_maintain_held{path="/data"}', values: 0x4 1x4}]
    alert_rule_test: [{alertname: FecstreamChangesHeld, eval_time: 4m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamChangesHeld",alertstate="firing"})
        eval_time: 6m
        exp_samples: [{value: 1}]

  - name: a run that ends well stays quiet, and one that fails fires
    interval: 1m
    input_series: [{series: 'fecstream_scrub_files{path="/data",outcome="error"}', values: 0x4 1x4}]
    alert_rule_test: [{alertname: FecstreamScrubFailed, eval_time: 4m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamScrubFailed",alertstate="firing"})
        eval_time: 6m
        exp_samples: [{value: 1}]

  - name: a check 34 days old stays quiet, and one of 36 fires
    interval: 1m
    input_series: [{series: 'fecstream_maintain_oldest_check_age_seconds{path="/data"}', values: 2937600x4 3110400x4}]
    alert_rule_test: [{alertname: FecstreamChecksFallingBehind, eval_time: 4m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamChecksFallingBehind",alertstate="firing"})
        eval_time: 6m
        exp_samples: [{value: 1}]

  - name: a lost file fires, and a repaired one stays quiet
    interval: 1m
    input_series:
      - {series: 'fecstream_scrub_files{path="/data",outcome="lost"}', values: 0x4 1x4}
      - {series: 'fecstream_scrub_files{path="/data",outcome="repaired"}', values: 7x9}
    alert_rule_test: [{alertname: FecstreamStoredDataLost, eval_time: 4m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamStoredDataLost",alertstate="firing"})
        eval_time: 6m
        exp_samples: [{value: 1}]

  - name: a lost file goes on firing through a run that fails, until one finds it mended
    interval: 1m
    input_series:
      - {series: 'fecstream_scrub_files{path="/data",outcome="lost"}', values: 1x4 0x9}
      - {series: 'fecstream_scrub_loss_found_timestamp_seconds{path="/data"}', values: 7x9 stale}
    alert_rule_test: [{alertname: FecstreamStoredDataLost, eval_time: 11m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamStoredDataLost",alertstate="firing",outcome="lost"})
        eval_time: 8m
        exp_samples: [{value: 1}]

  - name: one group in a thousand near its limit stays quiet, and one in ten fires
    interval: 1m
    input_series:
      - {series: 'fecstream_source_load_ratio_count{client="north"}', values: 0+1000x60}
      - series: fecstream_source_load_ratio_bucket{client="north",le="0.75"}
        values: 0+999x30 30870+900x29
    alert_rule_test: [{alertname: FecstreamMarginShrinking, eval_time: 30m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamMarginShrinking",alertstate="firing"})
        eval_time: 50m
        exp_samples: [{value: 1}]

  - name: a wide stored margin stays quiet, and a narrow one fires
    interval: 1m
    input_series: [{series: 'fecstream_scrub_worst_margin_ratio{path="/data"}', values: 0.9x4 0.3x4}]
    alert_rule_test: [{alertname: FecstreamStoredMarginShrinking, eval_time: 4m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamStoredMarginShrinking",alertstate="firing"})
        eval_time: 6m
        exp_samples: [{value: 1}]

  - name: ten times the traffic stays quiet, and ten times the damage fires
    interval: 1m
    input_series:
      - series: fecstream_blocks_total{outcome="clean"}
        values: 0+1000x180 190000+10000x119
      - series: fecstream_blocks_total{outcome="corrected"}
        values: 0+10x180 1900+100x59 8800+1000x59
    alert_rule_test: [{alertname: FecstreamCorrectionsRising, eval_time: 4h, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamCorrectionsRising",alertstate="firing"})
        eval_time: 4h40m
        exp_samples: [{value: 1}]

  - name: steady stored damage stays quiet, and a jump fires
    interval: 5m
    input_series: [{series: 'fecstream_scrub_corrected_symbols{path="/data"}', values: 500x400 9000x20}]
    alert_rule_test: [{alertname: FecstreamStoredCorrectionsRising, eval_time: 33h, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamStoredCorrectionsRising",alertstate="firing"})
        eval_time: 34h
        exp_samples: [{value: 1}]

  - name: clients' mistakes stay quiet, and refusals for want of room fire
    interval: 1m
    input_series:
      - series: grpc_server_handled_total{grpc_service="fecstream.v1.FecService",grpc_code="OK"}
        values: 0+100x50
      - series: grpc_server_handled_total{grpc_service="fecstream.v1.FecService",grpc_code="InvalidArgument"}
        values: 0+100x50
      - series: grpc_server_handled_total{grpc_service="fecstream.v1.FecService",grpc_code="ResourceExhausted"}
        values: 0+1x25 75+50x24
    alert_rule_test: [{alertname: FecstreamErrors, eval_time: 25m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamErrors",alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]

  - name: two dead workers stay quiet, and three fire
    interval: 1m
    input_series:
      - {series: 'fecstream_worker_restarts_total', values: 0x9 1 2x9 3x40}
    alert_rule_test:
      - {alertname: FecstreamWorkersDying, eval_time: 12m, exp_alerts: []}
      - {alertname: FecstreamWorkersDying, eval_time: 19m, exp_alerts: []}
      - {alertname: FecstreamWorkersDying, eval_time: 55m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamWorkersDying",alertstate="firing"})
        eval_time: 22m
        exp_samples: [{value: 1}]
  - name: three that die before the first scrape fire
    interval: 1m
    input_series:
      - {series: 'fecstream_worker_restarts_total', values: 3x40}
      - {series: 'process_start_time_seconds', values: 0x40}
    alert_rule_test:
      - {alertname: FecstreamWorkersDying, eval_time: 35m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamWorkersDying",alertstate="firing"})
        eval_time: 1m
        exp_samples: [{value: 1}]

  - name: a restart stays quiet, and staying down or without workers fires
    interval: 1m
    input_series:
      - {series: 'up{job="fecstream",instance="a"}', values: 1 1 0 0 1 1 1 1 1 1 0x10}
      - {series: 'fecstream_workers{job="fecstream",instance="b"}', values: 2x9 0x10}
    alert_rule_test: [{alertname: FecstreamServerDown, eval_time: 3m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamServerDown",alertstate="firing"})
        eval_time: 16m
        exp_samples: [{value: 2}]
  - name: only scrubs, another program's pod, and a pod that was replaced stay quiet
    interval: 1m
    input_series:
      - {series: 'up{job="fecstream-scrub"}', values: 1x20}
      - {series: 'up{job="pods",instance="web"}', values: 0x20}
      - {series: 'fecstream_workers{job="pods",instance="old"}', values: 2x4 stale}
      - {series: 'fecstream_workers{job="pods",instance="new"}', values: _x4 2x16}
    alert_rule_test:
      - {alertname: FecstreamServerDown, eval_time: 20m, exp_alerts: []}
  - name: a pod that is down fires once, and so does a job whose servers have vanished
    interval: 1m
    input_series:
      - {series: 'up{job="pods",instance="a"}', values: 1x4 0x15}
      - {series: 'fecstream_workers{job="pods",instance="a"}', values: 2x4 stale}
      - {series: 'fecstream_workers{job="other",instance="b"}', values: 2x4 stale}
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertname="FecstreamServerDown",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{job="pods"}', value: 1}, {labels: '{job="other"}', value: 1}]

  - name: a scrub 7 days ago stays quiet, and one 8 days ago fires though its results are gone
    interval: 1m
    input_series:
      # The test's clock starts at zero, and this is 7 days and 23 hours before.
      - {series: 'fecstream_scrub_last_run_timestamp_seconds{path="/data"}', values: -687600x30}
    alert_rule_test: [{alertname: FecstreamScrubOverdue, eval_time: 30m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamScrubOverdue",alertstate="firing"})
        eval_time: 2h
        exp_samples: [{value: 1}]
  - name: results that vanish fire
    interval: 1m
    input_series:
      - series: fecstream_scrub_last_run_timestamp_seconds{path="data",location="/data"}
        values: 0x9 stale
    alert_rule_test:
      - {alertname: FecstreamScrubResultsGone, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FecstreamScrubResultsGone",alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - name: results that gain a location at an upgrade stay quiet
    interval: 1m
    input_series:
      - {series: 'fecstream_scrub_last_run_timestamp_seconds{path="data"}', values: -690000x4 stale}
      - series: fecstream_scrub_last_run_timestamp_seconds{path="data",location="/data"}
        values: _x5 300x60
    alert_rule_test:
      - {alertname: FecstreamScrubResultsGone, eval_time: 60m, exp_alerts: []}
      - {alertname: FecstreamScrubOverdue, eval_time: 60m, exp_alerts: []}
