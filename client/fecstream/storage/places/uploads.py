"""Putting a local file in place of a remote one, whole or not at all."""

import contextlib
import errno
import ftplib
import re
import urllib.parse
from pathlib import Path
from typing import Any

import xxhash

from fecstream import files
from fecstream.storage.names import sidecar_owner

# An object appears only when its upload is complete, and cannot be renamed.
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "az", "abfs", "oci", "oss", "memory"}
_KEPT_BY_S3 = (
    "BucketKeyEnabled",
    "CacheControl",
    "ContentDisposition",
    "ContentEncoding",
    "ContentLanguage",
    "ContentType",
    "Expires",
    "Metadata",
    "SSEKMSKeyId",
    "ServerSideEncryption",
    "StorageClass",
    "WebsiteRedirectLocation",
)


def protocols(system: Any) -> set[str]:
    return {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)


def is_object_store(system: Any) -> bool:
    return bool(protocols(system) & _OBJECT_STORES)


def put_object(system: Any, local: Path, path: str, succeeds: bool) -> None:
    """If it `succeeds` an object on S3, it keeps that one's settings, tags and access list."""
    if not (succeeds and "s3" in protocols(system)):
        system.put_file(str(local), path)
        return
    bucket, key, *_ = system.split_path(path)
    head = system.call_s3("head_object", Bucket=bucket, Key=key)
    settings = {name: head[name] for name in _KEPT_BY_S3 if head.get(name)}
    tags = access = None
    try:
        tags = system.call_s3("get_object_tagging", Bucket=bucket, Key=key)["TagSet"]
    except OSError as error:
        # Not every store has tags, nor may every user read them.
        if head.get("TagCount") or error.errno == errno.EIO:
            raise
    with contextlib.suppress(OSError):
        access = system.call_s3("get_object_acl", Bucket=bucket, Key=key)
    if tags:
        settings["Tagging"] = urllib.parse.urlencode([(t["Key"], t["Value"]) for t in tags])
    system.put_file(str(local), path, **settings)
    if access and len(access["Grants"]) > 1:  # A new object has the owner's grant already.
        policy = {name: access[name] for name in ("Grants", "Owner")}
        system.call_s3("put_object_acl", Bucket=bucket, Key=key, AccessControlPolicy=policy)


def put_draft(system: Any, local: Path, draft: str) -> None:
    """Upload a file, and read it back: a server with a full disk may say nothing."""
    system.put_file(str(local), draft)
    system.invalidate_cache()
    with local.open("rb") as ours, system.open(draft, "rb", block_size=8 * files.CHUNK) as theirs:
        if _digest(ours) != _digest(theirs):
            raise OSError(errno.ENOSPC, "the server did not store all that was sent; is it full?")


def replace_with_draft(system: Any, draft: str, path: str) -> None:
    """It gets the permissions of the file that it replaces, or of the one that it is parity for."""
    for model in path, sidecar_owner(path):
        with contextlib.suppress(OSError, ftplib.Error):
            if model:
                _copy_permissions(system, model, draft)
                break
    system.mv(draft, path)


def _copy_permissions(system: Any, model: str, draft: str) -> None:
    if "sftp" in protocols(system):
        old = system.ftp.stat(model)
        system.ftp.chmod(draft, old.st_mode & 0o777)
        with contextlib.suppress(OSError):
            system.ftp.chown(draft, old.st_uid, old.st_gid)
    elif "ftp" in protocols(system):
        system.ftp.sendcmd("OPTS MLST type;size;modify;unix.mode;")
        if mode := re.search(
            r"(?i)unix\.mode=(?:0o)?([0-7]+)", system.ftp.sendcmd(f"MLST {model}")
        ):
            system.ftp.sendcmd(f"SITE CHMOD {int(mode[1], 8) & 0o777:03o} {draft}")


def _digest(file: Any) -> bytes:
    digest = xxhash.xxh3_128()
    while chunk := file.read(8 * files.CHUNK):
        digest.update(chunk)
    return digest.digest()
