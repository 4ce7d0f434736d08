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


@cython.final
@cython.auto_pickle(False)
cdef class SettingsGuess:
    """Answers one decoder as a SettingsFinder would, but without the store.

    It takes a stream to have the `defaults`, unless `corrections` has its name, with its time unit and whether it has
    an interval.
    """

    cdef object defaults
    cdef dict corrections, answers

    def __init__(self, defaults, dict corrections not None):
        self.defaults, self.corrections, self.answers = defaults, corrections, {}

    def has_interval(self, name, single_readings):
        """The decoder asks this first."""
        usual = self.defaults.time_unit, single_readings or self.defaults.interval is not None
        time_unit, has_interval = self.corrections.get(name, usual)
        self.answers[name] = single_readings, time_unit, has_interval
        return has_interval

    def time_unit(self, name):
        return self.answers[name][1]

    def check(self, SettingsFinder finder not None):
        """Whether all its answers were right. Those that were not go to `corrections`."""
        is_right = True
        for name, (single_readings, time_unit, has_interval) in self.answers.items():
            settings = finder.settings(name, single_readings)
            if settings.time_unit != time_unit or (settings.interval is not None) != has_interval:
                self.corrections[name], is_right = (settings.time_unit, settings.interval is not None), False
        return is_right
