"""Which kind of place each URL names."""

from typing import Any

import fsspec

from fecstream.storage.places.addresses import Url, masked
from fecstream.storage.places.ftp import FtpPlace
from fecstream.storage.places.s3 import S3Place
from fecstream.storage.places.sftp import SftpPlace
from fecstream.storage.places.url import MemoryPlace, ObjectPlace, UrlPlace
from fecstream.storage.places.web import HttpPlace
from fecstream_codecs.base.errors import FecError, printable

_KINDS: dict[str, type[UrlPlace]] = {
    **dict.fromkeys(("gs", "gcs", "az", "abfs", "oci", "oss"), ObjectPlace),
    **dict.fromkeys(("http", "https"), HttpPlace),
    **dict.fromkeys(("s3", "s3a"), S3Place),
    **dict.fromkeys(("sftp", "ssh"), SftpPlace),
    "ftp": FtpPlace,
    "memory": MemoryPlace,
}


def url_place(address: str) -> UrlPlace:
    url, query = Url.parse(address), ""
    if ":" in url.login and url.secret != url.login.partition(":")[2]:
        problem = "it is unclear where its password ends; write / as %2F and @ as %40 in it"
        raise FecError(printable(f"{masked(address)}: {problem}"))
    kind = WrappedPlace if url.wrappers else _KINDS.get(url.scheme.lower(), UrlPlace)
    if kind is HttpPlace:
        query = "".join((url.host + url.path).partition("?")[1:])
    return kind(masked(address).removesuffix(query), address.removesuffix(query), query)


class WrappedPlace(UrlPlace):
    """In an archive or behind a cache. The server below it is reached as if it stood alone."""

    def _connect(self) -> tuple[Any, str]:
        url = self.url
        server, options = url_place(self.address.removeprefix(url.wrappers)).server()
        system, path = fsspec.core.url_to_fs(
            url.wrappers + server + url.path, **{url.scheme: options}
        )
        return system, path

    def _hang_up(self, system: Any) -> None:
        super()._hang_up(system)
        fsspec.get_filesystem_class(self.url.scheme).clear_instance_cache()
