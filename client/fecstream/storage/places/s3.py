"""Objects on S3, and on the servers that speak its protocol."""

import contextlib
import datetime
import errno
import io
import threading
import urllib.parse
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from fecstream import files
from fecstream.storage.names import sidecar_owner
from fecstream.storage.places import waiting
from fecstream.storage.places.base import Version, is_repairing, remark
from fecstream.storage.places.sources import stop_reading_on
from fecstream.storage.places.url import ObjectPlace, settings
from fecstream_codecs.base.errors import FecError

_PART, _MOST_PARTS, _PARTS_AT_ONCE = 50 * 1024 * 1024, 10_000, 4
_KEPT = (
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
_NOT_ALLOWED = errno.EACCES, errno.EPERM, errno.ENOSYS, errno.EINVAL, errno.ENOENT
_REFUSALS = errno.EEXIST, errno.EINVAL, errno.ENOENT, errno.ENOSYS
_FORBIDDEN = (
    "Forbidden: check the credentials; reading takes s3:GetObject, and without s3:ListBucket a key "
    "that is missing is forbidden too"
)


class S3Place(ObjectPlace):
    abilities = replace(ObjectPlace.abilities, creates_exclusively=True)

    def is_folder(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            found = self._attempt(self._stat)
            # Some programs mark a folder with an empty object of its name.
            return found is None or (not found.size and self.plus("/").is_folder())
        return False

    def server(self) -> tuple[str, dict[str, Any]]:
        if self.url.login:
            raise FecError("an S3 URL takes no password; set AWS_SECRET_ACCESS_KEY and its like")
        ours: dict[str, Any] = {"retries": {"total_max_attempts": 1}}  # We do the retrying.
        ours |= dict.fromkeys(("connect_timeout", "read_timeout"), waiting.time_limit())
        options = {"config_kwargs": ours | settings("s3", "s3a").get("config_kwargs", {})}
        return f"{self.url.scheme}://{self.url.host}", options

    def _connect(self) -> tuple[Any, str]:
        system, _ = super()._connect()
        system.retries = 1
        return system, self.url.host + self.url.path  # fsspec drops the slashes at its end.

    def _stat(self, system: Any, path: str) -> Version | None:
        if path.endswith("/") and system.split_path(path)[1]:
            page = system.call_s3("list_objects_v2", **_prefix(system, path), MaxKeys=1)
            if page.get("Contents") or page.get("CommonPrefixes"):
                return None
            raise FileNotFoundError
        try:
            return super()._stat(system, path)
        except PermissionError as error:
            if str(error) != "Forbidden":  # An answer to HEAD has no room for a reason.
                raise
            raise OSError(errno.EACCES, _FORBIDDEN) from None

    def _entries(self, system: Any, path: str) -> Iterator[tuple[str, str]]:
        """A key may have two slashes in a row, and its name then begins with the second."""
        if not path:
            yield from ((bucket, "directory") for bucket in system.ls(""))
            return
        query = _prefix(system, path)
        yield from _below(system, query, len(query["Prefix"]))

    def _store(self, local: Path, overwrite: bool, before: Version | None) -> None:
        """If it replaces an object, it keeps that one's settings, tags and access list."""
        self._refuse_if_changed(overwrite, before)
        old = self._old(must_be_seen=before is not None) if overwrite else {}
        options = {name: old[name] for name in _KEPT if old.get(name)}
        holds = _holds_on(old) if before else {}
        access = None
        if old:
            options |= self._tags(old) | self._checksum(old) | holds
            with self._if_allowed():
                access = self._call("get_object_acl")
        try:
            self._put(local, options, {} if overwrite else {"IfNoneMatch": "*"})
        except OSError as error:
            if error.errno == errno.ENOSYS and not overwrite and not self.is_file():
                self._put(local, options, {})  # This server knows no conditions.
            elif error.errno not in _REFUSALS:
                raise
            elif not self._holds(local):  # Otherwise it was sent again, as its answer was lost.
                is_taken = not overwrite and self.is_file()
                raise files.already_exists(self.name) if is_taken else error from None
        if access and len(access["Grants"]) > 1:  # A new object has the owner's grant already.
            policy = {name: access[name] for name in ("Grants", "Owner")}
            self._call("put_object_acl", AccessControlPolicy=policy)
        if holds:
            which = "damaged" if is_repairing() and not sidecar_owner(self.name) else "former"
            hold = "a legal hold" if "ObjectLockLegalHoldStatus" in holds else "its retention"
            remark(f"the {which} version of {self.basename} remains in the bucket, under {hold}")

    def _old(self, must_be_seen: bool) -> Any:
        """To one who may only upload, it is as if nothing were there."""
        with contextlib.suppress(FileNotFoundError, *[] if must_be_seen else [PermissionError]):
            return self._call("head_object", ChecksumMode="ENABLED")
        return {}

    def _tags(self, old: Any) -> dict[str, str]:
        with contextlib.nullcontext() if old.get("TagCount") else self._if_allowed():
            if tags := self._call("get_object_tagging")["TagSet"]:
                return {"Tagging": urllib.parse.urlencode([(t["Key"], t["Value"]) for t in tags])}
        return {}

    @contextlib.contextmanager
    def _if_allowed(self) -> Iterator[None]:
        """Not every server has tags and access lists, nor may every user read them."""
        try:
            yield
        except OSError as error:
            if error.errno not in _NOT_ALLOWED:
                raise

    def _checksum(self, old: Any) -> dict[str, str]:
        from botocore.httpchecksum import _SUPPORTED_CHECKSUM_ALGORITHMS

        for algorithm in (name.removeprefix("Checksum") for name in _checksums(old)):
            if algorithm.lower() in _SUPPORTED_CHECKSUM_ALGORITHMS:
                return {"ChecksumAlgorithm": algorithm}
            if algorithm != "CRC64NVME":  # S3 gives that to any object that came without one.
                remark(f"{self.basename} has no {algorithm} checksum now, as that needs awscrt")
        return {}

    def _put(self, local: Path, options: dict[str, Any], condition: dict[str, Any]) -> None:
        """s3fs would show no progress, and give parts no checksums."""
        size = local.stat().st_size
        step = max(_PART, -(-size // _MOST_PARTS))
        if size < 2 * step:
            self._call("put_object", (local, 0, size), **options, **condition)
            return
        upload = {"UploadId": self._call("create_multipart_upload", **options)["UploadId"]}
        checksum = {name: options[name] for name in options.keys() & {"ChecksumAlgorithm"}}

        def send(start: int) -> dict[str, Any]:
            number = {"PartNumber": start // step + 1}
            answer = self._call("upload_part", (local, start, step), **upload, **number, **checksum)
            return number | {"ETag": answer["ETag"]} | (_checksums(answer) if checksum else {})

        stop = threading.Event()
        try:
            with ThreadPoolExecutor(
                _PARTS_AT_ONCE, "fecstream-part", stop_reading_on, (stop,)
            ) as pool:
                try:
                    sent = [pool.submit(send, start) for start in range(0, size, step)]
                    parts = {"Parts": [waiting.result_of(part) for part in sent]}
                finally:
                    stop.set()
                    pool.shutdown(cancel_futures=True)
            self._call("complete_multipart_upload", MultipartUpload=parts, **upload, **condition)
        except BaseException:
            with waiting.tidying():
                self._call("abort_multipart_upload", **upload)
            raise

    def _call(self, method: str, body: tuple[Path, int, int] | None = None, **fields: Any) -> Any:
        """A request about this object. Its `body` is a file, an offset and a size."""

        def call(system: Any, path: str) -> Any:
            if body:
                with body[0].open("rb") as file:
                    file.seek(body[1])
                    fields["Body"] = waiting.WatchedReader(io.BytesIO(file.read(body[2])))
            elif "MultipartUpload" in fields:
                waiting.progress(_PART)  # To join the parts may take minutes.
            bucket, key, _ = system.split_path(path)
            return system.call_s3(method, Bucket=bucket, Key=key, **fields)

        return self._attempt(call)


def _prefix(system: Any, path: str) -> dict[str, str]:
    bucket = system.split_path(path)[0]
    key = path[len(bucket) + 1 :]
    prefix = key if key.endswith("/") or not key else f"{key}/"
    return {"Bucket": bucket, "Prefix": prefix, "Delimiter": "/", **system.req_kw}


def _below(system: Any, query: dict[str, str], start: int) -> Iterator[tuple[str, str]]:
    more: dict[str, str] = {}
    while True:
        page = system.call_s3("list_objects_v2", **query, **more)
        waiting.progress()
        found = [(entry["Key"], "file") for entry in page.get("Contents", []) if _is_data(entry)]
        for folder in (entry["Prefix"] for entry in page.get("CommonPrefixes", [])):
            if folder == query["Prefix"] + "/":
                yield from _below(system, query | {"Prefix": folder}, start)
            else:
                found.append((folder[:-1], "directory"))
        for key, kind in found:
            # As a path, such a name would lead elsewhere.
            yield key[start:], "skipped" if key.rpartition("/")[2] in ("", ".", "..") else kind
        if not page.get("IsTruncated"):
            return
        more = {"ContinuationToken": page["NextContinuationToken"]}


def _is_data(entry: Any) -> bool:
    """An empty object whose key ends in a slash only marks a folder."""
    return bool(entry["Size"] or not entry["Key"].endswith("/"))


def _checksums(answer: Any) -> dict[str, str]:
    return {n: v for n, v in answer.items() if n.startswith("Checksum") and n != "ChecksumType"}


def _holds_on(old: Any) -> dict[str, Any]:
    """Its legal hold, and a retention that has not run out."""
    until, hold = old.get("ObjectLockRetainUntilDate"), "ObjectLockLegalHoldStatus"
    holds = {hold: "ON"} if old.get(hold) == "ON" else {}
    if until and until > datetime.datetime.now(datetime.UTC):
        holds |= {"ObjectLockMode": old["ObjectLockMode"], "ObjectLockRetainUntilDate": until}
    return holds
