"""The web server: the page, the HTTP API and the routes for Grafana. It needs the extra `web`.

access      where to listen, and who may ask; it loads without the extra
server      opens the store or Kafka, and runs uvicorn
guard       checks Host, Origin and the token of every request, and adds the security headers
app         the routes
responses   replies and errors as HTTP responses
answering   runs requests in the worker's tiers, and cancels those whose client has gone
openapi     describes the table of operations
status      each stream's state, and why messages were rejected
download    GET /api/export
prometheus  Prometheus's API, with `promql` for its queries and `samples` for its values
static/     the page
"""
