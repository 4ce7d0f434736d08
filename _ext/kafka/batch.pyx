"""Kafka records in flat memory: a batch of them takes a few Python objects, instead of four for each record."""

from bisect import bisect_left

from confluent_kafka import TIMESTAMP_CREATE_TIME, Message

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, strlen

from byte_buffer cimport Bytes
from kafka_record cimport KafkaRecord, headers_of, key_of, value_of


@cython.auto_pickle(False)
@cython.final
cdef class RecordBatch:
    """RecordBatch of one topic. `table` is an array of `KafkaRecord`, which points into the bytes in `owners`."""

    cdef readonly str topic
    cdef readonly bytes table
    cdef tuple _owners

    def __cinit__(self, str topic not None="", bytes table not None=b"", tuple owners not None=()):
        self.topic, self.table, self._owners = topic, table, owners

    @staticmethod
    def of(list messages not None):
        """A batch made from confluent-kafka's messages of one topic."""
        cdef KafkaRecord record
        cdef bytes owner
        entries, owners = [], []
        for message in messages:
            key, headers, value = message.key(), packed_headers(message.headers()), message.value()
            owner = (key or b"") + headers + (value or b"")
            record.at, record.headers_size = <const uint8_t*><const char*>owner, len(headers)
            record.offset, record.timestamp = message.offset(), message.timestamp()[1]
            record.key_size = -1 if key is None else len(key)
            record.value_size = -1 if value is None else len(value)
            entries.append((<const char*>&record)[:sizeof(KafkaRecord)])
            owners.append(owner)
        return RecordBatch(messages[0].topic() if messages else "", b"".join(entries), tuple(owners))

    @staticmethod
    def joined(str topic, list parts not None):
        """The records of several batches, one batch after another. Their bytes are shared, not copied."""
        return RecordBatch(topic, b"".join([part.table for part in parts]), tuple(parts))

    def __len__(self):
        return len(self.table) // sizeof(KafkaRecord)

    def between(self, int64_t start, int64_t end):
        """The records whose offsets are in [start, end). The batch's offsets must ascend."""
        if not len(self) or start <= self._at(0).offset and self._at(len(self) - 1).offset < end:
            return self
        first, last = [bisect_left(range(len(self)), offset, key=self.offset) for offset in (start, end)]
        return RecordBatch(self.topic, self.table[first * sizeof(KafkaRecord):last * sizeof(KafkaRecord)], self._owners)

    def message(self, Py_ssize_t position):
        """One record as a confluent-kafka Message, whose partition is not set."""
        cdef const KafkaRecord* record = self._at(position)
        return Message(
            topic=self.topic,
            offset=record.offset,
            key=copy_of(key_of(record)),
            value=copy_of(value_of(record)),
            headers=unpack_headers(headers_of(record)),
            timestamp=(TIMESTAMP_CREATE_TIME, record.timestamp),
        )

    def offset(self, Py_ssize_t position):
        return self._at(position).offset

    def size(self, Py_ssize_t position):
        """The bytes in one record's key, headers and value."""
        cdef const KafkaRecord* record = self._at(position)
        return max(record.key_size, 0) + record.headers_size + max(record.value_size, 0)

    cdef const KafkaRecord* _at(self, Py_ssize_t position) except NULL:
        if not 0 <= position < len(self):
            raise IndexError(position)
        return <const KafkaRecord*><const char*>self.table + position


cdef bytes copy_of(Bytes data):
    return None if data.at == NULL else data.at[:data.size]


cdef bytes packed_headers(headers):
    """The reverse of `unpack_headers`."""
    cdef int32_t size
    parts = []
    for name, value in headers or ():
        value = value.encode() if isinstance(value, str) else value
        size = -1 if value is None else len(value)
        parts += [name.encode().partition(b"\0")[0], b"\0", (<const char*>&size)[:sizeof(size)], value or b""]
    return b"".join(parts)


cdef list unpack_headers(Bytes packed):
    """Each header is its name, a zero, its value's size as an int32 (-1 for none), and the value."""
    cdef const char* at = <const char*>packed.at
    cdef int32_t size
    headers = []
    while at < <const char*>packed.at + packed.size:
        name = at.decode("utf-8", "replace")
        at += strlen(at) + 1
        memcpy(&size, at, sizeof(size))
        at += sizeof(size)
        headers.append((name, None if size < 0 else at[:size]))
        at += max(size, 0)
    return headers
