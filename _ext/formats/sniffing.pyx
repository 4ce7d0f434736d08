"""Picks out the records that are not plain msgpack or JSON, with no Python object for those that are.

It looks at a few bytes of each. What it picks is only a candidate: the format's own reader decides.
"""

from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, strlen

from byte_buffer cimport Bytes, same, spells
from kafka_record cimport KafkaRecord, headers_of, key_of, value_of

cdef extern from "<string.h>" nogil:
    void* memmem(const void* haystack, size_t haystack_size, const void* needle, size_t needle_size)

cdef enum:
    PREFIX_BYTES = 5  # Confluent's: a zero, and the schema's id
    SHORTEST_MQTT_TOPIC = 15  # spBv1.0/STATE/h

cdef enum Candidate:
    PLAIN, CONNECT, COLLECTD, SENML, LINE_PROTOCOL, SPARKPLUG

NAMES = (None, "connect", "collectd", "senml", "line_protocol", "sparkplug")


def candidates(batch not None):
    """(position, the name of a format) for each record that may be in one of the formats that describe themselves."""
    cdef bytes table = batch.table
    cdef const KafkaRecord* records = <const KafkaRecord*><const char*>table
    cdef Py_ssize_t position
    cdef Candidate candidate
    found = []
    for position in range(len(batch)):
        candidate = PLAIN if records[position].value_size < 0 else candidate_of(records + position)
        if candidate != PLAIN:
            found.append((position, NAMES[<int>candidate]))
    return found


def has_sparkplug(batch not None):
    """Whether `candidates` would find Sparkplug. Most topics pay next to nothing: the records' sizes rule it out."""
    cdef bytes table = batch.table
    cdef const KafkaRecord* records = <const KafkaRecord*><const char*>table
    cdef const KafkaRecord* record
    cdef Py_ssize_t position
    for position in range(len(batch)):
        record = records + position
        if max(key_of(record).size, headers_of(record).size) >= SHORTEST_MQTT_TOPIC and record.value_size >= 0:
            if starts_like_sparkplug(value_of(record)) and mentions(record, "spBv1.0/"):
                return True
    return False


def framed_values(batch not None, size_t max_bytes):
    """The values in Confluent's framing: {(frame, whether it is a header's): positions}.

    One of over `max_bytes` is left to the decoder, which rejects it.
    """
    cdef bytes table = batch.table
    cdef const KafkaRecord* records = <const KafkaRecord*><const char*>table
    cdef Py_ssize_t position
    cdef Bytes frame, body, last_frame = Bytes(NULL, 0)
    cdef bint in_header, last_in_header = False
    cdef list positions = None
    groups = {}
    for position in range(len(batch)):
        body = value_of(records + position)
        if body.size > max_bytes or not split_frame(records + position, "__value_schema_id", &body, &frame, &in_header):
            continue
        if positions is None or in_header != last_in_header or not same(frame, last_frame):
            positions = groups.setdefault((frame.at[:frame.size], in_header), [])
            last_frame, last_in_header = frame, in_header
        positions.append(position)
    return groups


def read_bodies(batch not None, list positions not None, bint in_header, read, dict results not None, size_t max_bytes):
    """Sets results[position] to `read(body)`, which gives bytes, for a group that `framed_values` found.

    Returns the size of those results, and {position: the exception} for the others. It stops once past `max_bytes`.
    """
    cdef bytes table = batch.table, result
    cdef const KafkaRecord* records = <const KafkaRecord*><const char*>table
    cdef Py_ssize_t index, count = len(batch)
    cdef size_t n_bytes = 0, start = 0 if in_header else PREFIX_BYTES
    cdef Bytes value
    failures = {}
    for position in positions:
        index = position
        if not 0 <= index < count or records[index].value_size < <int32_t>start:
            raise IndexError(index)
        value = value_of(records + index)
        try:
            result = read(value.at[start:value.size])
        except Exception as error:
            failures[position] = error.with_traceback(None)
            continue
        results[position] = result
        n_bytes += len(result)
        if n_bytes > max_bytes:
            break
    return n_bytes, failures


def distinct_keys(batch not None, bint find_frames, bint only_framed):
    """{(frame or None, whether it is a header's, the rest of the key): positions}. Tombstones' keys are left out."""
    cdef bytes table = batch.table
    cdef const KafkaRecord* records = <const KafkaRecord*><const char*>table
    cdef Py_ssize_t position
    cdef Bytes frame, body
    cdef bint in_header
    groups = {}
    for position in range(len(batch)):
        body = key_of(records + position)
        if not body.size or records[position].value_size < 0:
            continue
        if find_frames and split_frame(records + position, "__key_schema_id", &body, &frame, &in_header):
            key = (frame.at[:frame.size], in_header, body.at[:body.size])
        elif only_framed:
            continue
        else:
            key = (None, False, body.at[:body.size])
        groups.setdefault(key, []).append(position)
    return groups


def mentioning(batch not None, bytes word not None):
    """The positions of the records that have this word in their key or their headers."""
    cdef bytes table = batch.table
    cdef const KafkaRecord* records = <const KafkaRecord*><const char*>table
    cdef Py_ssize_t position
    return [position for position in range(len(batch)) if mentions(records + position, word)]


cdef inline bint contains(Bytes text, const char* word) noexcept:
    return text.size > 0 and memmem(text.at, text.size, word, strlen(word)) != NULL


cdef inline bint mentions(const KafkaRecord* record, const char* word) noexcept:
    return contains(key_of(record), word) or contains(headers_of(record), word)


cdef inline bint take_word(Bytes* text, const char* word) noexcept:
    """Moves past spaces; then, if the text goes on with `word`, past that too, and returns True."""
    cdef size_t size = strlen(word)
    while text.size and text.at[0] in b" \t\r\n":
        text[0] = Bytes(text.at + 1, text.size - 1)
    if text.size < size or not spells(Bytes(text.at, size), word):
        return False
    text[0] = Bytes(text.at + size, text.size - size)
    return True


cdef inline bint starts_like_sparkplug(Bytes value) noexcept:
    return not value.size or value.at[0] in b"\x08\x12\x18\x22\x2a"  # the tags of its payload's five fields


cdef inline Candidate candidate_of(const KafkaRecord* record) noexcept:
    cdef Bytes text = value_of(record)
    cdef uint8_t first = text.at[0] if text.size else 0
    if 0x80 <= first < 0xa0 or 0xdc <= first <= 0xdf:  # a map or a list in msgpack
        return PLAIN
    if starts_like_sparkplug(text) and mentions(record, "spBv1.0/"):
        return SPARKPLUG
    take_word(&text, b"\xef\xbb\xbf")
    if take_word(&text, "{"):
        return CONNECT if is_envelope(text) else PLAIN
    if take_word(&text, "["):
        return list_candidate(text) if take_word(&text, "{") else PLAIN
    if text.size and text.at[0] > c'"' and contains(text, "=") and contains(text, " "):
        return LINE_PROTOCOL
    return PLAIN


cdef inline bint is_envelope(Bytes entries) noexcept:
    if take_word(&entries, '"payload"'):
        return contains(entries, '"schema"')
    return take_word(&entries, '"schema"') and take_word(&entries, ":") and take_word(&entries, "{")


cdef inline Candidate list_candidate(Bytes entries) noexcept:
    """`entries` starts inside the first map of a list."""
    if contains(entries, '"dsnames"'):
        return COLLECTD
    return SENML if contains(entries, '"n"') or contains(entries, '"bn"') else PLAIN


cdef inline bint split_frame(const KafkaRecord* record, const char* header, Bytes* body, Bytes* frame,
                             bint* in_header) noexcept:
    """Finds the frame of a key or a value, in the header or else as a prefix, which it takes off `body`."""
    if body.at == NULL:
        return False
    frame[0] = last_header(headers_of(record), header)
    in_header[0] = frame.at != NULL
    if in_header[0]:
        return True
    if body.size < PREFIX_BYTES or body.at[0] != 0:
        return False
    frame[0] = Bytes(body.at, PREFIX_BYTES)
    body[0] = Bytes(body.at + PREFIX_BYTES, body.size - PREFIX_BYTES)
    return True


cdef inline Bytes last_header(Bytes packed, const char* wanted) noexcept:
    """The value of the last header of this name, in headers as `RecordBatch` packs them."""
    cdef Bytes name, found = Bytes(NULL, 0)
    cdef int32_t size
    cdef size_t place = 0
    while place < packed.size:
        name = Bytes(packed.at + place, strlen(<const char*>packed.at + place))
        memcpy(&size, name.at + name.size + 1, sizeof(size))
        place += name.size + 1 + sizeof(size)
        if size >= 0 and spells(name, wanted):
            found = Bytes(packed.at + place, size)
        place += max(size, 0)
    return found
