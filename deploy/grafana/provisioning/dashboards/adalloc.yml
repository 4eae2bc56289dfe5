apiVersion: 1
providers:
  - name: adalloc
    type: file
    options:
      path: /etc/grafana/dashboards
