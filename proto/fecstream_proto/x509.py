"""A certificate's dates and kind of key, which `ssl` shows only for a peer. Written by hand."""

import base64
import re
from datetime import UTC, datetime
from typing import NamedTuple

_PEM = re.compile(rb"-BEGIN (?:X509 )?CERTIFICATE-+([^-]*)")
_VERSION_TAG, _UTC_TIME_TAG = 0xA0, 0x17
_ELLIPTIC = "06072a8648ce3d0201"
# How the DER of each kind's AlgorithmIdentifier begins.
_KEY_KINDS = {
    "RSA": "06092a864886f70d010101",
    "RSA-PSS": "06092a864886f70d01010a",
    "DSA": "06072a8648ce380401",
    "Ed25519": "06032b6570",
    "Ed448": "06032b6571",
    "P-224": _ELLIPTIC + "06052b81040021",
    "P-256": _ELLIPTIC + "06082a8648ce3d030107",
    "P-384": _ELLIPTIC + "06052b81040022",
    "P-521": _ELLIPTIC + "06052b81040023",
    "secp256k1": _ELLIPTIC + "06052b8104000a",
    "Brainpool": _ELLIPTIC + "06092b24030302080101",
    "unnamed curve": _ELLIPTIC + "30",
}


class Certificate(NamedTuple):
    not_before: datetime
    not_after: datetime
    key_kind: str


class _Element(NamedTuple):
    tag: int
    content: bytes


def certificates(pem: bytes) -> list[Certificate]:
    """Raises ValueError if one is malformed. RFC 5280, section 4.1, has the layout."""
    return [_certificate(base64.b64decode(text)) for text in _PEM.findall(pem)]


def _certificate(der: bytes) -> Certificate:
    (whole,) = _elements(der)
    signed, *_ = _elements(whole.content)
    fields = [field for field in _elements(signed.content) if field.tag != _VERSION_TAG]
    _serial, _signature, _issuer, validity, _subject, key, *_ = fields
    not_before, not_after = map(_time, _elements(validity.content))
    algorithm, *_ = _elements(key.content)
    kinds = (kind for kind, mark in _KEY_KINDS.items() if algorithm.content.hex().startswith(mark))
    return Certificate(not_before, not_after, next(kinds, "unknown"))


def _elements(der: bytes) -> list[_Element]:
    """Each is a tag, a length and its content. The length 300 is 82 01 2c: two bytes follow."""
    elements = []
    while der:
        tag, length = der[:2]
        start = 2
        if length & 0x80:
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        elements.append(_Element(tag, der[start : start + length]))
        der = der[start + length :]
    return elements


def _time(element: _Element) -> datetime:
    text = element.content.decode()
    if element.tag == _UTC_TIME_TAG:  # Its two digits are a year from 1950 to 2049.
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%S%z").astimezone(UTC)
