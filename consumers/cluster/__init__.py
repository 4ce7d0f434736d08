"""`serve --cluster`: nodes that share the input partitions, on Kafka's groups, transactions and compacted topics."""
