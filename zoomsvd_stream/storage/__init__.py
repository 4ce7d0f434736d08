"""How streams lie in LMDB. It knows no Kafka."""
