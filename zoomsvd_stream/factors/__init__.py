"""The maths of blocks and ranges. It knows neither LMDB nor Kafka."""
