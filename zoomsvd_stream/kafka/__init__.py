"""Kafka: connections, topics, the Client and the Publisher, and the forwarding of alerts."""
