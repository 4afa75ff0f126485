# For `promtool test rules`. Instance "well" must raise nothing, and "ill" everything.
rule_files:
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="regime-stream", instance="well"}', values: 1x38 0 1}
      - {series: 'regime_stream_link_up{instance="well", role="sink", link="a"}', values: 1x39 0}
      - {series: 'regime_stream_reconnects_total{instance="well"}', values: 0x35 1x5}
      - {series: 'regime_stream_symbols_stale{instance="well"}', values: 0x40}
      - {series: 'regime_stream_ticks_total{instance="well"}', values: 0+100x40}
      - {series: 'regime_stream_rejects_total{instance="well", cause="repeat"}', values: 0+50x40}
      - {series: 'regime_stream_rejects_total{instance="well", cause="late"}', values: 0+1x40}
      - {series: 'regime_stream_dropped_total{instance="well", cause="queue_full"}', values: 7x40}
      - {series: 'regime_stream_queue_depth{instance="well", queue="output"}', values: 3x38 5000 5000}
      - {series: 'regime_stream_latency_seconds_bucket{instance="well", le="1.0"}', values: 0+100x40}
      - {series: 'regime_stream_latency_seconds_bucket{instance="well", le="2.5"}', values: 0+100x40}
      - {series: 'regime_stream_latency_seconds_bucket{instance="well", le="+Inf"}', values: 0+100x40}
      - {series: 'regime_stream_log_score_deviation{instance="well", symbol="USD"}', values: -3x40}
      - {series: 'regime_stream_alerts_total{instance="well", outcome="sent"}', values: 0+1x40}

      - {series: 'up{job="regime-stream", instance="ill"}', values: 1x30 0x10}
      - {series: 'regime_stream_link_up{instance="ill", role="sink", link="a"}', values: 1x30 0x10}
      - {series: 'regime_stream_reconnects_total{instance="ill"}', values: 0+1x40}
      - {series: 'regime_stream_symbols_stale{instance="ill"}', values: 2x40}
      - {series: 'regime_stream_ticks_total{instance="ill"}', values: 0x40}
      - {series: 'regime_stream_rejects_total{instance="ill", cause="not_json"}', values: 0+10x40}
      - {series: 'regime_stream_dropped_total{instance="ill", cause="queue_full"}', values: 0x35 9x5}
      - {series: 'regime_stream_dropped_total{instance="ill", cause="never_fitted"}', values: _x35 9x5}
      - {series: 'regime_stream_queue_depth{instance="ill", queue="output"}', values: 5000x40}
      - {series: 'regime_stream_latency_seconds_bucket{instance="ill", le="1.0"}', values: 0+90x40}
      - {series: 'regime_stream_latency_seconds_bucket{instance="ill", le="2.5"}', values: 0+100x40}
      - {series: 'regime_stream_latency_seconds_bucket{instance="ill", le="+Inf"}', values: 0+100x40}
      - {series: 'regime_stream_log_score_deviation{instance="ill", symbol="USD"}', values: -8x40}
      - {series: 'regime_stream_alerts_total{instance="ill", outcome="failed"}', values: 0x35 1x5}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="RegimeStreamDown", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamLinkDown", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamLinkUnsteady", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamSymbolsStale", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamRejectingInput", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamLosingData", instance="ill"}', value: 2}
          - {labels: '{alertname="RegimeStreamBacklog", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamSlow", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamModelMisfit", instance="ill"}', value: 1}
          - {labels: '{alertname="RegimeStreamWebhookFailing", instance="ill"}', value: 1}
