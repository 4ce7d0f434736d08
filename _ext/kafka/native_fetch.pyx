"""Takes a consumer's records straight from librdkafka, without holding the GIL.

Why not Consumer.consume: it makes four Python objects for each record. With one row a message it takes about 1.4 times
the processor time (`make bench ARGS=native`), and it needs the GIL for them, so fetching would hold up a commit.
"""

import os
from collections import namedtuple

from confluent_kafka import KafkaError, KafkaException, cimpl

from .batch import RecordBatch

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, int64_t, uint8_t, uintptr_t
from libc.stdlib cimport calloc
from libc.string cimport memcpy, strlen

from kafka_record cimport KafkaRecord

cdef extern from "librdkafka.h" nogil:
    ctypedef struct Fetched "rd_kafka_message_t":
        int err
        void* rkt
        int32_t partition
        void* payload
        size_t len
        void* key
        size_t key_len
        int64_t offset

    void* zs_newest_client
    size_t* zs_newest_counter
    size_t zs_take_count(size_t* counter)
    void* rd_kafka_conf(void* client)
    int rd_kafka_conf_set(void* conf, const char* name, const char* value, char* error, size_t error_size)
    const char* zs_find_librdkafka(const char* path)
    void* rd_kafka_queue_new(void* client)
    void rd_kafka_queue_destroy(void* queue)
    void* rd_kafka_topic_new(void* client, const char* name, void* conf)
    const char* rd_kafka_topic_name(const void* topic)
    void rd_kafka_topic_destroy(void* topic)
    int rd_kafka_consume_start_queue(void* topic, int32_t partition, int64_t offset, void* queue)
    int rd_kafka_consume_stop(void* topic, int32_t partition)
    Py_ssize_t rd_kafka_consume_batch_queue(void* queue, int milliseconds, Fetched** found, size_t room)
    int rd_kafka_last_error()
    const char* rd_kafka_message_errstr(const Fetched* message)
    int64_t rd_kafka_message_timestamp(const Fetched* message, int* kind)
    int32_t rd_kafka_message_leader_epoch(const Fetched* message)
    int rd_kafka_message_headers(const Fetched* message, void** headers)
    int rd_kafka_header_get_all(const void* headers, size_t index, const char** name, const void** value, size_t* size)
    void rd_kafka_message_destroy(Fetched* message)

cdef enum:
    MAX_TAKEN = 4096  # records a call. Each call takes the GIL from a commit a few times, so calls must be few
    RESULT_BYTES = 1 << 20

cdef const char* missing = zs_find_librdkafka(os.fsencode(cimpl.__file__))
if missing != NULL:
    raise ImportError(f"confluent-kafka's librdkafka has no {missing.decode()}; install confluent-kafka's own wheel")

FetchResult = namedtuple("FetchResult", "topic partition records n_bytes end epoch error")


@cython.no_gc_clear
@cython.auto_pickle(False)
@cython.final
cdef class NativeFetcher:
    """Reads partitions through a consumer of confluent-kafka's, which still serves logging and authentication.

    `make_consumer(plugin)` must make one, with `plugin` among its plugin.library.paths. It is for one thread at a
    time, and only `close` may close the consumer.
    """

    cdef readonly object consumer
    cdef void* _client
    cdef void* _queue
    cdef dict _topics  # by name, the address of librdkafka's handle
    cdef set _started
    cdef Fetched* _fetched[MAX_TAKEN]
    cdef int32_t _headers_sizes[MAX_TAKEN]
    cdef Py_ssize_t _n_fetched, _n_taken
    cdef size_t* _n_received

    def __cinit__(self, make_consumer):
        global zs_newest_client, zs_newest_counter
        # Never freed: librdkafka's threads write to it, and others may keep the consumer alive for longer than we do.
        self._n_received = zs_newest_counter = <size_t*>calloc(1, sizeof(size_t))
        if self._n_received == NULL:
            raise MemoryError
        self._topics, self._started, zs_newest_client = {}, set(), NULL
        self.consumer = make_consumer(__file__)
        if zs_newest_client == NULL:
            raise ValueError("the consumer was made without the plugin")
        self._client = zs_newest_client
        self._queue = rd_kafka_queue_new(self._client)

    def __dealloc__(self):
        self._release()

    def start(self, str topic not None, int32_t partition, int64_t offset):
        """Begins to fetch a partition from this offset. Raises KafkaException if librdkafka refuses."""
        self._check_open()
        if topic not in self._topics:
            handle = <uintptr_t>rd_kafka_topic_new(self._client, topic.encode(), NULL)
            if not handle:
                raise KafkaException(KafkaError(rd_kafka_last_error()))
            self._topics[topic] = handle
        if rd_kafka_consume_start_queue(self._topic(topic), partition, offset, self._queue):
            raise KafkaException(KafkaError(rd_kafka_last_error()))
        self._started.add((topic, partition))

    def stop(self, str topic not None, int32_t partition):
        """Stops fetching a partition, and drops its records that `fetch` has not yet returned."""
        self._started.remove((topic, partition))
        cdef void* handle = self._topic(topic)
        with nogil:
            rd_kafka_consume_stop(handle, partition)

    def take_received(self):
        """The bytes that brokers have sent since the last call, as they were on the wire: still compressed."""
        return zs_take_count(self._n_received)

    def adjust(self, str name not None, int value):
        """Changes a whole-numbered property of the running client.

        librdkafka does not promise that this works. It does for the limits that it reads anew before each fetch.
        """
        self._check_open()
        cdef char error[256]
        if rd_kafka_conf_set(rd_kafka_conf(self._client), name.encode(), str(value).encode(), error, sizeof(error)):
            raise ValueError(error.decode())

    def fetch(self, double timeout):
        """Waits up to `timeout` seconds for a first record, and returns what has arrived as a list of FetchResult.

        Each holds either consecutive records of one partition, or an `error` (which includes the end of a partition).
        `end` is the offset after the last record, and `epoch` is the leader epoch in which that record was written.
        """
        self._check_open()
        with nogil:
            self._n_fetched, self._n_taken = rd_kafka_consume_batch_queue(self._queue, 0, self._fetched, MAX_TAKEN), 0
            if self._n_fetched <= 0 and timeout > 0:  # librdkafka waits until all the room is filled
                self._n_fetched = rd_kafka_consume_batch_queue(self._queue, <int>(1000 * timeout), self._fetched, 1)
        results = []
        while self._n_taken < self._n_fetched:
            if self._fetched[self._n_taken].err:
                results.append(self._take_event())
                continue
            try:
                result = self._take_records()
            except MemoryError:  # as after any error, the reader starts the partition again from where it was
                result = self._take_event(KafkaError(KafkaError._CRIT_SYS_RESOURCE, "out of memory"))
            results.append(result)
        return results

    def close(self):
        self._release()
        self.consumer.close()

    cdef _take_event(self, error=None):
        cdef Fetched* event = self._fetched[self._n_taken]
        if error is None:
            error = KafkaError(event.err, rd_kafka_message_errstr(event).decode("utf-8", "replace"))
        result = FetchResult(topic_of(event), event.partition, RecordBatch(), 0, event.offset, -1, error)
        rd_kafka_message_destroy(event)
        self._n_taken += 1
        return result

    cdef _take_records(self):
        cdef Fetched** first = self._fetched + self._n_taken
        cdef Py_ssize_t n_left = self._n_fetched - self._n_taken, count = 0, position
        cdef size_t size = 0
        with nogil:
            while count < n_left and size < RESULT_BYTES and same_partition(first[count], first[0]):
                self._headers_sizes[count] = pack_headers(first[count], NULL)
                size += first[count].key_len + self._headers_sizes[count] + first[count].len
                count += 1
        cdef Fetched* last = first[count - 1]
        cdef bytes data = PyBytes_FromStringAndSize(NULL, size)
        cdef bytes table = PyBytes_FromStringAndSize(NULL, count * sizeof(KafkaRecord))
        batch, epoch = RecordBatch(topic_of(last), table, (data,)), rd_kafka_message_leader_epoch(last)
        result = FetchResult(batch.topic, last.partition, batch, size, last.offset + 1, epoch, None)
        cdef uint8_t* at = <uint8_t*><char*>data
        cdef KafkaRecord* records = <KafkaRecord*><char*>table
        with nogil:
            for position in range(count):
                records[position].headers_size = self._headers_sizes[position]
                at = copy(first[position], records + position, at)
                rd_kafka_message_destroy(first[position])
        self._n_taken += count
        return result

    cdef void* _topic(self, str name) except NULL:
        return <void*><uintptr_t>self._topics[name]

    cdef _check_open(self):
        if self._queue == NULL:
            raise ValueError("the fetcher is closed")

    cdef _release(self):
        """Frees every handle of librdkafka's that we hold. The consumer cannot close before that."""
        if self._queue == NULL:
            return
        while self._n_taken < self._n_fetched:
            rd_kafka_message_destroy(self._fetched[self._n_taken])
            self._n_taken += 1
        for topic, partition in self._started:
            rd_kafka_consume_stop(self._topic(topic), partition)
        rd_kafka_queue_destroy(self._queue)
        for topic in self._topics:
            rd_kafka_topic_destroy(self._topic(topic))
        self._queue, self._started = NULL, set()


cdef inline bint same_partition(const Fetched* message, const Fetched* first) noexcept nogil:
    return not message.err and message.rkt == first.rkt and message.partition == first.partition


cdef str topic_of(const Fetched* message):
    return "" if message.rkt == NULL else rd_kafka_topic_name(message.rkt).decode()


cdef uint8_t* copy(const Fetched* message, KafkaRecord* record, uint8_t* at) noexcept nogil:
    """Fills in all of the record but `headers_size`, and gives where the next one's bytes go."""
    record.at, record.offset, record.timestamp = at, message.offset, rd_kafka_message_timestamp(message, NULL)
    record.key_size = -1 if message.key == NULL else <int32_t>message.key_len
    record.value_size = -1 if message.payload == NULL else <int32_t>message.len
    at = put(at, message.key, message.key_len)
    if record.headers_size:  # even finding that there are none is slow
        pack_headers(message, at)
    return put(at + record.headers_size, message.payload, message.len)


cdef size_t pack_headers(const Fetched* message, uint8_t* at) noexcept nogil:
    """Returns the size of the headers as a RecordBatch packs them, and writes them at `at` unless that is NULL."""
    cdef void* headers
    cdef const char* name
    cdef const void* value
    cdef size_t index = 0, size, total = 0
    cdef int32_t stated
    if rd_kafka_message_headers(message, &headers):
        return 0
    while not rd_kafka_header_get_all(headers, index, &name, &value, &size):
        index, total = index + 1, total + strlen(name) + 1 + sizeof(stated) + size
        if at != NULL:
            stated = -1 if value == NULL else <int32_t>size
            at = put(put(put(at, name, strlen(name) + 1), &stated, sizeof(stated)), value, size)
    return total


cdef inline uint8_t* put(uint8_t* at, const void* data, size_t size) noexcept nogil:
    if size:
        memcpy(at, data, size)
    return at + size
