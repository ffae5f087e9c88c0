global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ringcdn
    authorization: { credentials: the-reading-token-is-no-secret }
    static_configs:
      - targets: ["eu-1:7500", "eu-2:7500", "us-1:7500", "core-1:7500", "map-1:7500"]
