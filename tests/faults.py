"""Failing the reads, writes, renames and syncs of a directory. The benchmarks use this too."""

import contextlib
import errno
import io
import os
from unittest import mock


class _FailingWriter(io.BufferedWriter):
    def write(self, data):
        try:
            self.trip("write")
        except OSError:
            super().write(bytes(data)[: len(data) // 2])
            raise
        return super().write(data)


@contextlib.contextmanager
def failing(folder, first, count):
    """Operations under a folder fail, `count` of them from number `first` on. Yields their log."""
    log, real = [], {name: getattr(os, name) for name in ("stat", "replace", "open")}
    real_open, folder = io.open, os.path.abspath(folder)  # noqa: PTH100

    def trip(kind, path=folder):
        if not isinstance(path, int) and os.path.abspath(path).startswith(folder):  # noqa: PTH100
            log.append(kind)
            if first < len(log) <= first + count:
                code = (errno.EIO, errno.ESTALE)[first % 2]
                raise OSError(code, os.strerror(code))

    def guarded(name):
        def call(path, *arguments, **options):
            done_anyway = name == "replace" and first % 3 == 0  # as a shared disk may
            result = real[name](path, *arguments, **options) if done_anyway else None
            trip(name, path)
            return result if done_anyway else real[name](path, *arguments, **options)

        return call

    def opened(path, mode="r", *arguments, **options):
        trip("write" if "w" in mode else "read", path)
        if mode != "wb" or isinstance(path, int):
            return real_open(path, mode, *arguments, **options)
        writer = _FailingWriter(io.FileIO(path, "w"))
        writer.trip = lambda kind: None if writer.tell() else trip(kind, path)
        return writer

    with (
        mock.patch.multiple(
            os, fsync=lambda _: trip("sync"), **{name: guarded(name) for name in real}
        ),
        mock.patch.object(io, "open", opened),
        mock.patch("efpcli.errors._PAUSES", (0, 0, 0)),
    ):
        yield log
