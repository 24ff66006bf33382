"""Files on a web server."""

import base64
import contextlib
from dataclasses import replace
from typing import Any

from fecstream.storage.names import sidecar_owner
from fecstream.storage.places import waiting
from fecstream.storage.places.url import UrlPlace, settings


class HttpPlace(UrlPlace):
    abilities = replace(UrlPlace.abilities, writes=False, renames=False, times=False)

    def is_folder(self) -> bool:
        return self.address.endswith("/")  # fsspec would download it to look for links.

    def is_file(self) -> bool:
        # A signed URL is good for one file, so asking whether that has a sidecar is refused.
        with contextlib.suppress(*[PermissionError] if sidecar_owner(self.name) else []):
            return super().is_file()
        return False

    def server(self) -> tuple[str, dict[str, Any]]:
        from aiohttp import ClientTimeout

        theirs, limit = settings("http", "https"), waiting.time_limit()
        timeout = ClientTimeout(sock_connect=limit, sock_read=limit)
        options = {"client_kwargs": {"timeout": timeout} | theirs.get("client_kwargs", {})}
        if given := self.url.credentials:  # In the URL, they would get into fsspec's log.
            login = f"{given.get('username', '')}:{given.get('password', '')}".encode()
            basic = {"Authorization": f"Basic {base64.b64encode(login).decode()}"}
            options["headers"] = theirs.get("headers", {}) | basic
        return f"{self.url.scheme}://{self.url.host}", options
