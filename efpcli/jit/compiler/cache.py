"""Kernels and optima on disk. When the folder is full, the longest unused make room."""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from pathlib import Path

import platformdirs

_DIGEST_BYTES = 32
_OUR_NAME = re.compile(r".+[.-][0-9a-f]{24}\.(o|npz)(\.\w+)?")
"""A kernel or an optimum, under its digest; or the draft of one, which a kill has left."""
MOST_BYTES = 200 * 10**6
"""Room for the kernels of thousands of models, yet small beside a home folder's quota."""


@functools.cache
def _folders() -> list[Path]:
    """List where kernels may be kept, best first. The install folder is never written."""
    chosen = os.environ.get("EFP_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen) if chosen else platformdirs.user_cache_path("efpcli")]
    if hasattr(os, "getuid") and not _usable(roots[0]):
        spare = Path(tempfile.gettempdir()) / f"efpcli-{os.getuid()}"
        # The files are executed, so a folder that someone else made or can write is no good.
        if _usable(spare):
            status = spare.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o022:
                roots.append(spare)
    return [root / "kernels-by-content" for root in roots]


def _usable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def read(name: str) -> bytes | None:
    """Return what was kept under a name, or None if it is absent or damaged."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            code = content[:-_DIGEST_BYTES]
            if hashlib.sha256(code).digest() == content[-_DIGEST_BYTES:]:
                with contextlib.suppress(OSError):
                    (folder / name).touch()
                return code
    return None


def write(name: str, code: bytes) -> None:
    """Keep bytes under a name that ends in a digest, if any folder will take them."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=folder, prefix=f"{name}.", delete=False) as file:
                file.write(code + hashlib.sha256(code).digest())
            Path(file.name).replace(folder / name)
            _make_room(folder)
            return


def _make_room(folder: Path) -> None:
    """Delete the longest unused of our files until they fit. No other file counts, or goes."""
    files = [(path.stat(), path) for path in folder.iterdir() if _OUR_NAME.fullmatch(path.name)]
    excess = sum(status.st_size for status, _ in files) - MOST_BYTES
    for status, path in sorted(files, key=lambda pair: pair[0].st_mtime):
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= status.st_size
