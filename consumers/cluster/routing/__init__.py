"""Getting each request to the partitions that hold its streams."""
