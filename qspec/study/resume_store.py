"""A sweep's finished runs on disk: a file named for all that they depend on, only ever added to.

Each line is a checksum and a pickle of some runs, so damage costs only the lines that it touches.
"""

from __future__ import annotations

import base64
import errno
import os
import re
import stat
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import IO, TYPE_CHECKING

from qspec.study.plan import Point
from qspec.study.results import Run
from qspec.study.workers.fingerprint import code_files, fingerprint
from qspec.study.workers.packing import digest, pack, unpack

if TYPE_CHECKING:
    from qspec.study.solve import Job

_LIBRARIES = ("numpy", "scipy", "numba")
_KEPT_SECONDS = 30 * 86400
# Neither follow a link nor wait on a pipe, on the systems that have them.
_CAREFUL = sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


def _folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        return (Path(base) if base else Path.home() / ".cache") / "qspec" / "runs"
    except RuntimeError:
        raise OSError("there is no home folder; set XDG_CACHE_HOME") from None


class Store:
    def __init__(self, job: Job, points: Sequence[Point], loaded_at: float) -> None:
        # Keyed by their digests: the text of each file and override, and each column of a log.
        self._parts = pack((job, points)).parts
        anywhere = replace(job.settings, workers=None, cluster=None, resume=False)
        causes = [
            fingerprint(),
            # A long session may be running other code than is on the disk by now.
            loaded_at * any(loaded_at < p.stat().st_mtime <= time.time() for p in code_files()),
            sys.version,
            [_version(name) for name in _LIBRARIES],
            sorted(self._parts),
            replace(job, settings=anywhere),
            [(point.scenario, point.changes, sorted(point.fixed)) for point in points],
        ]
        self._key = digest(repr(causes).encode())
        self._path = _folder() / self._key

    def load(self) -> dict[int, Run]:
        runs: dict[int, Run] = {}
        with suppress(FileNotFoundError), self._open(os.O_RDONLY, "rb") as file:
            for line in file:
                checksum, _, body = line.rstrip().partition(b" ")
                if checksum == self._checksum(body):
                    runs |= unpack(base64.b64decode(body), self._parts)
        return runs

    def append(self, runs: Mapping[int, Run]) -> None:
        body = base64.b64encode(pack(runs, self._parts).body)
        if not self._path.exists():
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._forget_old()
        with self._open(os.O_WRONLY | os.O_APPEND | os.O_CREAT, "ab") as file:
            # The line break comes first, to close a line that a kill has cut short.
            file.write(b"\n%s %s" % (self._checksum(body), body))

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink(missing_ok=True)
            self._path.parent.rmdir()
            self._path.parent.parent.rmdir()

    def _checksum(self, body: bytes) -> bytes:
        """It covers the key, so that a file under another's name is of no use."""
        return digest(self._key.encode() + body).encode()

    def _open(self, flags: int, mode: str) -> IO[bytes]:
        """Loading a pickle runs code, so nobody else may have been able to write it."""
        _check_private(self._path.parent.stat(), self._path.parent)
        descriptor = os.open(self._path, flags | _CAREFUL, 0o600)
        try:
            _check_private(status := os.fstat(descriptor), self._path)
            if not stat.S_ISREG(status.st_mode):
                raise OSError(errno.EINVAL, "not a plain file", str(self._path))
        except OSError:
            os.close(descriptor)
            raise
        return os.fdopen(descriptor, mode)

    def _forget_old(self) -> None:
        for path in self._path.parent.iterdir():
            with suppress(OSError):
                is_old = time.time() - path.lstat().st_mtime > _KEPT_SECONDS
                if is_old and re.fullmatch("[0-9a-f]{64}", path.name):
                    path.unlink()


def _check_private(status: os.stat_result, path: Path) -> None:
    if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise PermissionError(errno.EACCES, "other users can write to it", str(path))


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return ""
