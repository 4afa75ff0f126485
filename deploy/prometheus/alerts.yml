groups:
  - name: regime-stream
    rules:
      - alert: RegimeStreamDown
        expr: up{job="regime-stream"} == 0 or absent(up{job="regime-stream"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "regime-stream {{ $labels.instance }} can't be scraped"

      - alert: RegimeStreamLinkDown
        expr: regime_stream_link_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} {{ $labels.link }} is down"

      - alert: RegimeStreamLinkUnsteady
        expr: increase(regime_stream_reconnects_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} {{ $labels.link }} keeps reconnecting"

      - alert: RegimeStreamSymbolsStale
        expr: regime_stream_symbols_stale > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Symbols that have gone quiet: {{ $value }}"

      # Repeats are ordinary, since delivery is at least once.
      - alert: RegimeStreamRejectingInput
        expr: >-
          sum without (cause) (rate(regime_stream_rejects_total{cause!="repeat"}[10m]))
          > 0.05 * rate(regime_stream_ticks_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "More than one input in twenty is refused"

      # A cause has no series until its first loss, which `increase` alone would miss.
      - alert: RegimeStreamLosingData
        expr: >-
          increase(regime_stream_dropped_total[10m]) > 0
          or (regime_stream_dropped_total > 0 unless regime_stream_dropped_total offset 10m)
        labels: {severity: critical}
        annotations:
          summary: "Data has been dropped: {{ $labels.cause }}"

      - alert: RegimeStreamBacklog
        expr: regime_stream_queue_depth > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The queue {{ $labels.queue }} is not draining"

      - alert: RegimeStreamSlow
        expr: histogram_quantile(0.99, rate(regime_stream_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One message in a hundred takes over a second"

      # Real returns have heavier tails than any of the models, so the bar is set well past chance.
      - alert: RegimeStreamModelMisfit
        expr: abs(regime_stream_log_score_deviation) > 5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The model of {{ $labels.symbol }} no longer fits its returns; refit it"

      - alert: RegimeStreamWebhookFailing
        expr: increase(regime_stream_alerts_total{outcome!="sent"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Alerts for a webhook have been lost ({{ $labels.outcome }})"
