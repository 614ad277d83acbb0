"""All that differs between Linux, macOS and Windows."""

import ctypes
import mmap
import sys

from efpcli.errors import EfpError


def require_executable_memory() -> None:
    """Where a security policy denies it, the first kernel would crash without a word."""
    if sys.platform == "linux":
        with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
            address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
            wanted = mmap.PROT_READ | mmap.PROT_EXEC
            if ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), wanted):
                raise EfpError(
                    "this system denies executable memory, which compiled kernels need. Look for "
                    "SELinux's deny_execmem, or systemd's MemoryDenyWriteExecute"
                )
