"""S3 as real services behave: throttled or away for a while, and with roles that see one prefix."""

import asyncio
import errno
from typing import Any

import botocore.exceptions as boto
from fsspec.asyn import sync_wrapper
from s3fs import S3FileSystem

from ncca_scale.errors import StorageError
from ncca_scale.storage.faults import TIMEOUT_VARIABLE, Patience, causes

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_PASSING_CODES = ("RequestTimeout", "SlowDown", "OperationAborted", "ConditionalRequestConflict")
_FULL_CODES = ("QuotaExceeded", "InsufficientStorage", "XMinioStorageFull")


class PatientS3(S3FileSystem):
    """Every request passes through `_call_s3`, whichever library makes it.

    The libraries' own retries last from a few seconds to half a minute, by the kind of fault.
    """

    _has_answered = False

    async def _call_s3(self, method: str, *shared: Any, **request: Any) -> Any:
        url = f"s3://{request.get('Bucket')}/{request.get('Key') or request.get('Prefix') or ''}"
        patience = Patience()
        while True:
            try:
                answer = await super()._call_s3(method, *shared, **request)
                PatientS3._has_answered = True
                return answer
            except Exception as error:
                status, code = _answer_in(error)
                PatientS3._has_answered |= status is not None
                if status == 403 and await self._is_absent(method, request):
                    raise FileNotFoundError(url) from None
                if status == 507 or code in _FULL_CODES:
                    raise OSError(errno.ENOSPC, f"the store answers {code}") from error
                if status in _PASSING_STATUSES or code in _PASSING_CODES:
                    problem = f"The store answers {status} ({code}) to {method} of {url}."
                # An endpoint that has never answered is more likely to be mistyped than away.
                elif self._has_answered and _is_silence(error):
                    problem = f"The store does not answer {method} of {url}."
                else:
                    raise
                if (pause := patience.pause_after(problem)) is None:
                    raise StorageError(
                        f"{problem} It is overloaded, full or out of reach. Run again when it is "
                        f"mended, or wait longer with {TIMEOUT_VARIABLE}."
                    ) from error
            await asyncio.sleep(pause)

    call_s3 = sync_wrapper(_call_s3)

    async def _is_absent(self, method: str, request: dict[str, Any]) -> bool:
        """S3 refuses an absent key, rather than say so, to a role that cannot list all keys."""
        if method not in ("head_object", "get_object"):
            return False
        bucket, key = request["Bucket"], request["Key"]
        # The role's own folder can be listed only with its slash.
        for prefix in (key, f"{key}/"):
            try:
                found = await self._call_s3(
                    "list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1, **self.req_kw
                )
            except PermissionError:
                continue
            return all(each["Key"] != key for each in found.get("Contents", ()))
        return False


def _answer_in(error: Exception) -> tuple[int | None, str | None]:
    answer = error if isinstance(error, boto.ClientError) else error.__cause__
    if not isinstance(answer, boto.ClientError):
        return None, None
    status = answer.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status, answer.response.get("Error", {}).get("Code")


def _is_silence(error: Exception) -> bool:
    silences = boto.ConnectionError, boto.HTTPClientError, ConnectionError, TimeoutError
    return any(isinstance(cause, silences) for cause in causes(error))
