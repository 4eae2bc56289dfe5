# For a Prometheus in the cluster. The Service's name resolves to every pod, ready or not.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: adalloc
    scrape_interval: 15s
    dns_sd_configs:
      - names: [adalloc.adalloc.svc.cluster.local]
        type: A
        port: 9464
