"""Machine code kept on disk between runs. It holds no data, and losing it only costs the time to compile again."""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path

import platformdirs

_MOST_FILES = 2000
# Finding the cache folder raises RuntimeError for a user who has no home.
_UNUSABLE = (OSError, RuntimeError)


def _folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()) / "bayes_gform_code"


def _name(identity: str) -> str:
    return f"{hashlib.sha256(identity.encode()).hexdigest()}.code"


def _seal(identity: str, code: bytes) -> bytes:
    return hashlib.sha256(_name(identity).encode() + code).digest()


def load(identity: str) -> bytes | None:
    """Nothing, if the code is absent or damaged. ``identity`` must spell out all that the code depends on."""
    try:
        path = _folder() / _name(identity)
        kept = path.read_bytes()
    except _UNUSABLE:
        return None
    with contextlib.suppress(OSError):
        # Code in use is the last to make room.
        os.utime(path)
    return kept[32:] if kept[:32] == _seal(identity, kept[32:]) else None


def save(identity: str, code: bytes) -> None:
    with contextlib.suppress(*_UNUSABLE):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if len(files := list(folder.glob("*.code"))) >= _MOST_FILES:
            for old in sorted(files, key=os.path.getmtime)[: _MOST_FILES // 2]:
                old.unlink()
        # Not from tempfile, which on Windows tries name after name in a folder that refuses them all.
        scratch = folder / f"{secrets.token_hex(8)}.code"
        scratch.touch(mode=0o600, exist_ok=False)
        scratch.write_bytes(_seal(identity, code) + code)
        os.replace(scratch, folder / _name(identity))


def cached(identity: str, make: Callable[[], bytes]) -> bytes:
    code = load(identity)
    if code is None:
        save(identity, code := make())
    return code
