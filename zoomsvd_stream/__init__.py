"""The SVD or PCA of any time range of a sensor stream, without the raw rows.

The names in `__all__` are the public interface. Every module under this package is private.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

from .errors import ZoomSVDError

if TYPE_CHECKING:
    from .factors.incremental import IncrementalSVD
    from .kafka.client import Client
    from .kafka.publisher import Publisher
    from .store import Store
    from .stream import Stream

# Started in a checkout, Python finds this folder before the installed package, which alone holds the compiled core.
__path__ = extend_path(__path__, __name__)

__all__ = ["Client", "IncrementalSVD", "Publisher", "Store", "Stream", "ZoomSVDError"]

# Loaded on first use, so that the command's --help needs neither numpy nor Kafka.
_HOMES = {
    "Client": "kafka.client",
    "IncrementalSVD": "factors.incremental",
    "Publisher": "kafka.publisher",
    "Store": "store",
    "Stream": "stream",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
