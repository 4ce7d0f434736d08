# Part of decoder.pyx: collects, for each stream, the reasons why its messages may have been misread.

cdef struct StreamDoubts:
    int doubts  # those that a group has shown so far
    int32_t n_messages  # so far, where a batch of rows counts as several
    int32_t last_position  # of the last of them
    RowGroup* last_of_series  # its last group that has one

cdef struct FirstDoubts:  # the first group of its stream to show these
    RowGroup* group
    int doubts


@cython.final
@cython.auto_pickle(False)
cdef class DoubtLog:
    """Is shown a batch's accepted row groups, in order. It must not outlive the ParseState that has them."""

    cdef ParseState* state
    cdef Buffer streams, firsts  # a StreamDoubts for each stream, and FirstDoubts
    cdef NameTable pairs  # of a stream's and a sensor's number
    cdef Buffer sources  # for each pair, the series that gives it values, or 0

    @staticmethod
    cdef DoubtLog of(ParseState* state):
        cdef DoubtLog log = DoubtLog.__new__(DoubtLog)
        log.state, log.pairs.seed = state, SEED
        extend_zeroed(&log.streams, state.streams.count * sizeof(StreamDoubts))
        return log

    def __dealloc__(self):
        release(&self.streams)
        release(&self.firsts)
        release_names(&self.pairs)
        release(&self.sources)

    cdef inline StreamDoubts* stream_of(self, RowGroup* group) noexcept:
        return <StreamDoubts*>self.streams.at + group.stream

    cdef inline int note(self, RowGroup* group) except -1:
        cdef StreamDoubts* stream = self.stream_of(group)
        cdef int doubts = group.doubts
        if not stream.n_messages or group.position != stream.last_position:
            stream.n_messages, stream.last_position = stream.n_messages + 1, group.position
        stream.n_messages += group.n_rows > 1
        if group.n_rows and group.series and not stream.doubts & MIXED_SERIES and self.mixes_series(group, stream):
            doubts |= MIXED_SERIES
        if doubts & ~stream.doubts:
            (<FirstDoubts*>extend(&self.firsts, sizeof(FirstDoubts)))[0] = FirstDoubts(group, doubts & ~stream.doubts)
            stream.doubts |= doubts
        return 0

    cdef inline int mixes_series(self, RowGroup* group, StreamDoubts* stream) except -1:
        """Whether another series has given this stream one of the group's sensors."""
        cdef RowGroup* last = stream.last_of_series
        stream.last_of_series = group
        if last == NULL or last.series == group.series and same_sensors(self.state, last.sensors, group.sensors):
            return False
        return self.claim_sensors(last) or self.claim_sensors(group)

    cdef inline int claim_sensors(self, RowGroup* group) except -1:
        """Notes the group's series as the source of its sensors. Returns True if one has another already."""
        cdef int32_t pair[2]
        cdef int64_t column
        cdef size_t number
        for column in range(group.sensors.width):
            pair[0], pair[1] = group.stream, sensors_of(self.state, group.sensors)[column]
            number = number_of(&self.pairs, Bytes(<uint8_t*>pair, sizeof(pair)))
            if number == self.sources.used // 8:
                extend_zeroed(&self.sources, 8)
            if (<uint64_t*>self.sources.at)[number] not in (0, group.series):
                return True
            (<uint64_t*>self.sources.at)[number] = group.series
        return False
