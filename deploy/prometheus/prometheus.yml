global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert for a server that is down goes by this job's name.
  - job_name: fecstream
    static_configs:
      - targets: ["fecstream:9464"]
  - job_name: fecstream-scrub
    static_configs:
      - targets: ["scrub-results:9100"]
