"""SHA-256 of files. Several stages read the same large file, so a process hashes each only once."""

import hashlib
from functools import lru_cache
from pathlib import Path


def sha256(path: str | Path) -> str:
    status = Path(path).stat()
    # The change time catches a writer that puts the modification time back.
    return _sha256(Path(path), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def sha256_if_file(path: Path) -> str:
    return sha256(path) if path.is_file() else ""


@lru_cache(maxsize=2**14)
def _sha256(path: Path, _version: tuple[int, ...]) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
