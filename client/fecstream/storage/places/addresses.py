"""The parts of a URL, and keeping its password out of sight."""

import json
import re
import urllib.parse
from typing import NamedTuple

from fecstream_codecs.base.errors import printable

# These wrap another file system, which follows a "::". In any other URL that is part of a name.
WRAPPER = re.compile(r"(zip|tar|libarchive|reference|dir|dask|\w*cached?)(://|::)", re.IGNORECASE)
_CHAIN = re.compile(r".*::(?=[\w+.-]+://)", re.DOTALL)
# A password may hold any character, so a login ends at the first "@" that a host follows.
_HOST = r"(?:\[[\w:.%]*\]|[\w.%~-]*)(?::\d*)?(?:/|$)"
_LOGIN = re.compile(
    rf"(?=arn:|{_HOST})|([^/]*|[^/]*:.*?)@(?={_HOST})|([^/]*:.*)@|", re.DOTALL | re.ASCII
)
# In "ftp://me:12/3@a.org/", "me" is the host by the rules, but is likelier meant as the user.
_BARE_HOST = re.compile(r"(?!localhost\b)[\w-]*(:\d*)?")
_LATER_HOST = re.compile(r".*?(?=@[\w-]+[.:][\w.:-]+/)", re.DOTALL)
_LIKE_A_PASSWORD = re.compile(r"(://[^/:\s]*):[^/\s]*@")


class Url(NamedTuple):
    wrappers: str
    """Such as "zip://a.fec::"."""
    scheme: str
    login: str
    host: str
    """With its port."""
    path: str

    @classmethod
    def parse(cls, address: str) -> "Url":
        chain = _CHAIN.match(address) if WRAPPER.match(address) else None
        wrappers = chain[0] if chain else ""
        scheme, _, rest = address.removeprefix(wrappers).partition("://")
        login = _LOGIN.match(rest)
        assert login is not None
        host, slash, path = rest[login.end() :].partition("/")
        return cls(wrappers, scheme, login[0][:-1], host, slash + path)

    @property
    def credentials(self) -> dict[str, str]:
        user, _, password = self.login.partition(":")
        given = {"username": user, "password": password}
        return {name: _decoded(text) for name, text in given.items() if text}

    @property
    def secret(self) -> str:
        """The password as it is spelt, or as much as may have been meant as one."""
        login, later = self.login, _LATER_HOST.match(self.path)
        if later and _BARE_HOST.fullmatch(self.host):
            start = f"{login}@{self.host}" if login else self.host
            login = start + later[0] if ":" in start else login
        return login.partition(":")[2]


def _decoded(text: str) -> str:
    try:
        return urllib.parse.unquote(text, errors="strict")
    except UnicodeDecodeError:  # So its percent signs stand for themselves.
        return text


def masked(address: str) -> str:
    secret = Url.parse(address).secret
    return address.replace(f":{secret}@", ":***@", 1) if secret else address


def without_password(text: str, *addresses: str) -> str:
    """Hides the passwords of these addresses, however they are escaped, and any that look so."""
    for secret in filter(None, (Url.parse(address).secret for address in addresses)):
        escaped = printable(secret), json.dumps(secret)[1:-1], repr(secret)[1:-1]
        for spelling in secret, _decoded(secret), *escaped, json.dumps(escaped[0])[1:-1]:
            text = text.replace(f":{spelling}@", ":***@")
    return _LIKE_A_PASSWORD.sub(r"\1:***@", text)
