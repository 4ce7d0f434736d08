"""Kafka: connections, topics, wire formats and the Client."""
