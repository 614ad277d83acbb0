"""All that differs between Linux, macOS and Windows."""

import contextlib
import ctypes
import errno
import mmap
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

from efpcli.errors import EfpError

WINDOWS = sys.platform == "win32"
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")
"""What terminals and batch schedulers send before they kill. No system has them all."""
_NO_SUCH_SERVICE = {errno.ENOSYS, errno.ENOLCK, errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP}
_JAX_DISPATCH = "jax_cpu_enable_async_dispatch"
_LOCKED_BYTE = 2**30
"""Windows lets no one read what is locked, so its lock lies far past the file's end."""


def command(*words: object) -> str:
    """Return an `efp` command, quoted for the user's shell."""
    return (subprocess.list2cmdline if WINDOWS else shlex.join)(["efp", *map(str, words)])


def python_command(code: str) -> list[str]:
    """Return the command for a child that sees the same packages.

    It leaves Ctrl-C to its parent, and imports nothing from the working folder by itself.
    """
    deaf = "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN)"
    path = f"sys.path[:] = {[*map(os.fspath, sys.path)]!r}"
    return [sys.executable, "-P", "-c", f"{deaf}; {path}; {code}"]


def relative_path(path: Path, start: Path) -> str:
    """Return a relative path, with forward slashes. A path on another drive stays absolute."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:
        return path.as_posix()


def sync(descriptor: int) -> None:
    """Force a file to the disk. On macOS, `fsync` stops at the drive's own cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Force a folder's entries to the disk.

    Without this, a power cut can undo a rename. Windows and some file systems have no way.
    """
    if WINDOWS:
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in {*_NO_SUCH_SERVICE, errno.EACCES}:
            raise


def try_lock(descriptor: int, shared: bool = False) -> bool | None:
    """Lock a file until the file is closed.

    False if it is taken, and None if the file system has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK) else None
    return True


def end(code: int) -> NoReturn:
    """End the process. After Ctrl-C it dies of that signal, so that a shell's loop ends too."""
    if code == 128 + signal.SIGINT and not WINDOWS:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    sys.exit(code)


def yield_address() -> int:
    """Return the address of the C function that lets another thread have the core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def hold_blas_to_one_thread() -> None:
    """Give BLAS one thread, before NumPy loads.

    OpenBLAS would start idle threads, and Accelerate heeds nothing later.
    """
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


def hold_jax(threads: int | None) -> None:
    """Set up JAX, before a model imports it, in a process that is ours.

    We wait for each of its results, so dispatching them to another thread only costs time.
    """
    os.environ.setdefault(_JAX_DISPATCH.upper(), "false")
    if threads:
        os.environ["PJRT_NPROC"] = str(threads)


def configure_jax() -> None:
    """Pass on to JAX, once it is imported, the setting that it does not read by itself."""
    if os.environ.get(_JAX_DISPATCH.upper()) == "false":
        sys.modules["jax"].config.update(_JAX_DISPATCH, False)


def stream_encoding(usual: str | None) -> str:
    """Choose the encoding of an output stream.

    Into a pipe, Windows would write its old code page, which lacks most letters.
    """
    return usual if usual and (not WINDOWS or "PYTHONIOENCODING" in os.environ) else "utf-8"


def require_executable_memory() -> None:
    """Refuse a system that cannot run compiled code.

    Where a security policy denies it, the first kernel would crash without a word.
    """
    if sys.platform == "linux":
        with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
            address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
            wanted = mmap.PROT_READ | mmap.PROT_EXEC
            if ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), wanted):
                raise EfpError(
                    "this system denies executable memory, which compiled kernels need. Look for "
                    "SELinux's deny_execmem, or systemd's MemoryDenyWriteExecute"
                )
