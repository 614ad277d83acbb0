"""Kernels and exact optima on disk, keyed by the numerical sources, the compiler and the CPU."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import tempfile
from pathlib import Path

import llvmlite.binding as llvm
import platformdirs

_DIGEST_BYTES = 32
_PACKAGE = Path(__file__).parents[1]


def fingerprint(package: Path) -> str:
    """A digest of all that decides the machine code. A kernel inlines helpers from any file."""
    features = llvm.get_host_cpu_features().flatten()
    host = (llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    versions = (importlib.metadata.version("numba"), llvm.llvm_version_info)
    digest = hashlib.sha256(repr((host, versions)).encode())
    for layer in (
        "compiler",
        "kernels",
        "problems",
        "fields",
        "samplers",
        "estimates",
        "algorithms",
    ):
        for source in sorted((package / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


@functools.cache
def _folders() -> list[Path]:
    """Where kernels may be kept, best first. The install folder is never written."""
    chosen = os.environ.get("EFP_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen) if chosen else platformdirs.user_cache_path("efpcli")]
    if hasattr(os, "getuid") and not _usable(roots[0]):
        spare = Path(tempfile.gettempdir()) / f"efpcli-{os.getuid()}"
        # The files are executed, so a folder that someone else made or can write is no good.
        if _usable(spare):
            status = spare.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o022:
                roots.append(spare)
    return [root / f"kernels-{fingerprint(_PACKAGE)}" for root in roots]


def _usable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def read(name: str) -> bytes | None:
    """What was kept under a name, or None if it is absent or damaged."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            code = content[:-_DIGEST_BYTES]
            if hashlib.sha256(code).digest() == content[-_DIGEST_BYTES:]:
                return code
    return None


def write(name: str, code: bytes) -> None:
    """Keep bytes under a name, if any folder will take it."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                file.write(code + hashlib.sha256(code).digest())
            Path(file.name).replace(folder / name)
            return
