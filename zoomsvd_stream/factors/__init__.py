"""The maths of blocks and ranges. Nothing here depends on LMDB or Kafka."""
