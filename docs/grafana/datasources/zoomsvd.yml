# Grafana's built-in Prometheus source, pointed at the service of docker-compose.yml.
apiVersion: 1
datasources:
  - name: zoomsvd
    uid: zoomsvd
    type: prometheus
    access: proxy
    url: http://zoomsvd:8050/prometheus
    isDefault: true
    jsonData:
      httpHeaderName1: Authorization
      timeInterval: 1s # the shortest step
      prometheusType: Prometheus
      prometheusVersion: 2.42.0
      manageAlerts: false
    secureJsonData:
      httpHeaderValue1: Bearer $ZOOMSVD_WEB_TOKEN
