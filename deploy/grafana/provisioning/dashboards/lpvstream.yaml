apiVersion: 1
providers:
  - name: lpvstream
    type: file
    options:
      path: /etc/grafana/dashboards
