from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

_Definition = TypeVar("_Definition")
_Settings = TypeVar("_Settings")

class DefinitionFinder(Generic[_Definition]):
    def __init__(
        self,
        key_of: Callable[[str], bytes | None],
        parsed: Mapping[bytes, _Definition],
        parse: Callable[[bytes], _Definition],
        most_keys: int,
    ) -> None: ...
    def find(self, snapshot: Any, name: str) -> _Definition | None: ...

class SettingsFinder(Generic[_Settings]):
    def __init__(self, find: Callable[[str], Any], for_new: Callable[[str, bool], _Settings]) -> None: ...
    def settings(self, name: str, single_readings: bool = False) -> _Settings: ...
    def time_unit(self, name: str) -> str | None: ...
    def has_interval(self, name: str, single_readings: bool) -> bool: ...
