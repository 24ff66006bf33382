apiVersion: 1
providers:
  - name: fecstream
    type: file
    options:
      path: /etc/grafana/dashboards
