global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # List every service, or else one `lpvstream dashboard`: both would report each plant twice.
  - job_name: lpvstream
    static_configs:
      - targets: ["lpvstream:8050"]
