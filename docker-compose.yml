# A single Kafka broker, on localhost:9092, and the service, which reads the topic "sensors".
# If ZOOMSVD_WEB_TOKEN is set, the page is at http://localhost:8050, and asks for that token.
name: zoomsvd

x-service: &service
  build: .
  environment: &environment
    ZOOMSVD_METRICS_HOST: 0.0.0.0
    ZOOMSVD_METRICS_PORT: 9464
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:9464/health')"]
    interval: 10s
    timeout: 8s
    start_period: 60s
  depends_on:
    topic:
      condition: service_completed_successfully
  stop_grace_period: 40s
  restart: unless-stopped

services:
  kafka:
    image: apache/kafka:4.1.1
    ports:
      - 127.0.0.1:9092:9092 # no authentication, so this machine only
    # Setting any property drops the image's defaults, so all that a lone broker needs is here.
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:29093
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:29093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 15s
      retries: 12
    restart: unless-stopped

  # The services are not healthy until their topic is there.
  topic:
    image: apache/kafka:4.1.1
    entrypoint: [/opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092"]
    command: [--create, --if-not-exists, --topic, sensors, --partitions, "4"]
    depends_on:
      kafka:
        condition: service_healthy

  # Ingester and worker share a container, because LMDB tells its readers apart by process id.
  zoomsvd:
    <<: *service
    command: [serve, -b, "kafka:19092", -t, sensors, --store, /data/store]
    environment:
      <<: *environment
      # In a container the page cannot keep to loopback, so it is served only with a token.
      ZOOMSVD_WEB_HOST: 0.0.0.0
      ZOOMSVD_WEB_PORT: ${ZOOMSVD_WEB_TOKEN:+8050}
      ZOOMSVD_WEB_TOKEN: ${ZOOMSVD_WEB_TOKEN:-}
      ZOOMSVD_ALLOW_HOST: zoomsvd # as Grafana calls it
    ports:
      - 127.0.0.1:8050:8050
      - 127.0.0.1:9464:9464
    volumes:
      - store:/data

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [grafana]
    environment:
      ZOOMSVD_WEB_TOKEN: ${ZOOMSVD_WEB_TOKEN:-}
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./docs/grafana:/etc/grafana/provisioning:ro
    depends_on:
      - zoomsvd
    restart: unless-stopped

  # With a prefix of their own, the nodes can run beside the service above.
  node-1: &node
    <<: *service
    profiles: [cluster]
    command: [serve, --cluster, --prefix, cluster, -b, "kafka:19092", -t, sensors, --store, /data/node]
    volumes:
      - node-1:/data

  node-2:
    <<: *node
    volumes:
      - node-2:/data

volumes:
  kafka:
  store:
  node-1:
  node-2:
