"""capjax's cache folder, and JAX's cache of compiled programs within it."""

import contextlib
import importlib
import os
import re
import zlib
from pathlib import Path

import jax
import platformdirs

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def cache_folder(directory: str | os.PathLike[str] | None, name: str) -> Path:
    """`directory`, or else the folder called `name` in capjax's cache."""
    root = os.environ.get("CAPJAX_CACHE_DIR") or platformdirs.user_cache_path("capjax")
    return Path(Path(root, name) if directory is None else directory).expanduser()


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later sessions start faster. Returns the folder.

    The folder is `directory`, else the environment variable `CAPJAX_CACHE_DIR`, else the user's
    cache folder. It holds machine code: let nobody else write to it. A damaged entry is removed,
    and compiled again when it is needed. This changes JAX's global cache settings, which is why
    importing capjax does not do it.
    """
    path = cache_folder(directory, "compiled")
    path.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(OSError):  # A folder that cannot be written may still be read.
        _remove_damaged_entries(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


def _remove_damaged_entries(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a kill or a full disk cut short stays for ever.

    Only the entries that changed since the last check began are read. An empty file has that time.
    """
    checked = folder / ".capjax-checked"
    checking = folder / ".capjax-checking"
    since = checked.stat().st_mtime_ns if checked.exists() else 0
    checking.touch()
    for entry in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # Another process may be doing the same.
            is_new = _ENTRY.fullmatch(entry.name) and entry.stat().st_ctime_ns >= since
            if is_new and not _decompresses(entry.read_bytes()):
                entry.unlink()
    checking.replace(checked)


def _decompresses(entry: bytes) -> bool:
    """JAX uses Zstandard where that is installed, and otherwise zlib."""
    codec = zlib
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTANDARD_MAGIC) else ():
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
    try:
        codec.decompress(entry)
    except Exception:  # Each library has an error class of its own.
        return False
    return True
