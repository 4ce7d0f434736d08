"""The formats other than plain msgpack and JSON, a file each. Their records are converted before they are decoded.

    converter       hands each record to its format's reader, and gives the decoder `Conversions`
    framing         Confluent's schema ids, and the cache of schemas; `registry` asks for them
      avro, protobuf
    connect, line_protocol
    sparkplug, senml, collectd      these give single readings; `births` keeps Sparkplug's aliases in the store
    record_keys     keys that are integers, JSON or framed
    recognising     names a record's format, for dead letters and for `zoomsvd inspect`

Converting runs inside a write transaction, and may run several times for one batch. So it must not wait for the
network: `fetch_schemas` does that beforehand.
"""

from .converter import Converter, Schemas, explain, fetch_schemas, has_all_schemas

__all__ = ["Converter", "Schemas", "explain", "fetch_schemas", "has_all_schemas"]
