"""Finding streams' definitions and settings by name, which a commit does for each of its streams."""

cimport cython

cdef enum:
    LONGEST_KEPT_NAME = 256


@cython.final
@cython.auto_pickle(False)
cdef class DefinitionFinder:
    """Reads a definition's record in every call, so that it is never out of date, but parses each record only once.

    `key_of(name)` is the record's key, or None if no stream can have that name. `parsed` maps records to definitions,
    and `parse(record)` adds one to it. The keys of up to `most_keys` names are kept.
    """

    cdef object key_of, parsed, parse
    cdef dict keys
    cdef Py_ssize_t most_keys

    def __init__(self, key_of, parsed, parse, Py_ssize_t most_keys):
        self.key_of, self.parsed, self.parse, self.keys, self.most_keys = key_of, parsed, parse, {}, most_keys

    cpdef key(self, name):
        if (key := self.keys.get(name)) is None:
            key = self.key_of(name)
            if len(self.keys) >= self.most_keys:
                self.keys.clear()
            if len(name) <= LONGEST_KEPT_NAME:
                self.keys[name] = key
        return key

    def find(self, snapshot, name):
        if not isinstance(name, str) or (key := self.key(name)) is None:
            return None
        if (stored := snapshot.get(key)) is None:
            return None
        record = stored.tobytes()
        return self.parsed.get(record) or self.parse(record)


@cython.final
@cython.auto_pickle(False)
cdef class SettingsFinder:
    """The settings that a stream has, or else those that `for_new(name, single_readings)` says that it will get."""

    cdef object find, for_new

    def __init__(self, find, for_new):
        self.find, self.for_new = find, for_new

    cpdef settings(self, name, single_readings=False):
        definition = self.find(name)
        return self.for_new(name, single_readings) if definition is None else definition.settings

    def time_unit(self, name):
        return self.settings(name).time_unit

    def has_interval(self, name, single_readings):
        return self.settings(name, single_readings).interval is not None
