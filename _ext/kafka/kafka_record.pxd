# A Kafka record, as the fetcher lays it out and the decoder reads it.

from libc.stdint cimport int32_t, int64_t, uint8_t

from byte_buffer cimport Bytes

cdef struct KafkaRecord:
    const uint8_t* at  # the key, then the headers as `RecordBatch` packs them, then the value
    int64_t offset
    int64_t timestamp  # in milliseconds, or -1
    int32_t key_size  # -1 for none
    int32_t headers_size
    int32_t value_size  # -1 for a tombstone


cdef inline Bytes key_of(const KafkaRecord* record) noexcept nogil:
    return Bytes(NULL, 0) if record.key_size < 0 else Bytes(record.at, record.key_size)


cdef inline Bytes headers_of(const KafkaRecord* record) noexcept nogil:
    return Bytes(record.at + key_of(record).size, record.headers_size)


cdef inline Bytes value_of(const KafkaRecord* record) noexcept nogil:
    if record.value_size < 0:
        return Bytes(NULL, 0)
    return Bytes(headers_of(record).at + record.headers_size, record.value_size)
