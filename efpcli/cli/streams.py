"""Standard output and error that may be closed, or go away, without ending a run."""

import errno
import io
import os
import sys
from typing import Any

from efpcli import system


class OutputLost(OSError):
    """Standard output took no more, as on a full disk."""


class _Forgiving(io.FileIO):
    """An output stream that outlives its reader.

    What no one is left to read is dropped. For results, a full disk is an error, told once.
    """

    has_failed = False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self.has_failed else super().write(data)
        except OSError as error:
            gone = error.errno in (errno.EPIPE, errno.EIO, errno.EBADF, errno.EINVAL)
            if self.fileno() != 1 or gone:
                return len(data)
            self.has_failed = True
            raise OutputLost(f"standard output cannot be written: {error.strerror}") from None


def prepare_streams() -> None:
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        stream = getattr(sys, name)
        if stream is None:
            # Otherwise the next file that is opened would get this number, and the messages.
            null = os.open(os.devnull, os.O_RDWR)
            if null != number:
                os.dup2(null, number)
            os.set_inheritable(number, True)
        if number and not (system.WINDOWS and stream and stream.isatty()):
            buffer = io.BufferedWriter(_Forgiving(number, "w", closefd=False))
            lines = number == 2 or buffer.isatty()
            encoding = system.stream_encoding(stream.encoding if stream else None)
            setattr(
                sys,
                name,
                io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=lines),
            )
