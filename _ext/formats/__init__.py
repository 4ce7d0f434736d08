"""Compiled parts of the formats other than msgpack and JSON: telling them apart, and reading Protobuf and Avro."""
