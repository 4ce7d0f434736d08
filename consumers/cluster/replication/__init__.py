"""Keeping a partition's store in Kafka's changelog, and restoring it from there."""
