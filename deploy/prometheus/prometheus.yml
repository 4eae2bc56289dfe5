# For deploy/compose.yaml, where a service's name resolves to all its containers, ready or not.
global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: adalloc
    dns_sd_configs:
      - names: [worker, trainer, recorder, api]
        type: A
        port: 9464
    relabel_configs:
      - source_labels: [__meta_dns_name]
        target_label: role
