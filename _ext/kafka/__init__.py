"""Fetches Kafka records from librdkafka, and holds them without a Python object for each."""
