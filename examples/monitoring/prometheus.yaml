# Scrapes `tenure up --admin 127.0.0.1:9901`, or envoy/envoy.yaml with `tenure serve`.
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: envoy
    metrics_path: /stats/prometheus
    static_configs: [{ targets: ["127.0.0.1:9901"] }]
  - job_name: tenure
    static_configs: [{ targets: ["127.0.0.1:7234"] }]
