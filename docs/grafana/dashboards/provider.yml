# Has Grafana load the dashboard in this folder.
apiVersion: 1
providers:
  - name: zoomsvd
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
