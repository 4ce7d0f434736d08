"""The flags of the web server, which `web` and `serve` share."""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from . import options

if TYPE_CHECKING:
    from ..consumers.web.access import Access

_setting = partial(options.option, show_envvar=True, show_default=True)


def _access(port: int | None, **others: Any) -> "Access | None":
    """The token is no flag, because every user of a machine can read a command line."""
    if port is None:
        return None
    from ..consumers.web.access import TOKEN_VARIABLE, Access

    return Access(port=port, token=os.environ.get(TOKEN_VARIABLE, "").strip(), **others)


def _web_access(prefix: str, about_port: str, default_port: int | None) -> options.Decorator:
    port = {"type": click.IntRange(0, 65535), "default": default_port, "envvar": "ZOOMSVD_WEB_PORT"}
    host = {"default": "127.0.0.1", "envvar": "ZOOMSVD_WEB_HOST"}
    about_names = "Another name by which browsers reach the page, such as a proxy's; may repeat."
    return options.group(
        "access",
        _access,
        port=_setting(f"--{prefix}port PORT", about_port, "port", **port),
        host=_setting(f"--{prefix}host ADDRESS", "Its address. All but loopback need a token.", "host", **host),
        allowed_hosts=options.setting("--allow-host NAME", about_names, "allowed_hosts", multiple=True),
        read_only=options.setting("--read-only", "Let nobody change baselines over HTTP.", is_flag=True),
    )


# The command gets `access`. Without --web-port, it is None.
web_access = _web_access("", "The page's port; 0 takes any that is free.", 8050)
optional_web_access = _web_access("web-", "Also serve the web page, on this port.", None)
