# Scrapes `regime-stream run --http 8080` on the same machine. docs/monitoring.md lists the metrics.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: regime-stream
    static_configs:
      - targets: ["127.0.0.1:8080"]
    # For a service with a token:
    # authorization:
    #   credentials_file: /etc/prometheus/regime-stream-token
