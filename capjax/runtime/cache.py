"""capjax's cache folder, and JAX's cache of compiled programs within it."""

import os
import re
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from capjax.errors import InputError

_OWN_FILE = re.compile(r".+-[0-9a-f]{64}-(cache|atime)|\.capjax-.*|\.lockfile")


def cache_folder(directory: str | os.PathLike[str] | None, name: str) -> Path:
    """Return `directory`, or else the folder called `name` in capjax's cache."""
    root = os.environ.get("CAPJAX_CACHE_DIR") or platformdirs.user_cache_path("capjax")
    return Path(Path(root, name) if directory is None else directory).expanduser()


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later sessions start faster. Returns the folder.

    The folder is `directory`, else the environment variable `CAPJAX_CACHE_DIR`, else the user's
    cache folder. Programs are machine code, and hold the data that a function closes over. So the
    folder is made private, or gets a private folder within if it has other files. If others could
    write to it, a `directory` is refused and the default folder is emptied. This changes JAX's
    global cache settings, which is why importing capjax does not do it.
    """
    path = _private(cache_folder(directory, "compiled"), may_empty=directory is None)
    keep_programs_in(str(path))
    return path


def keep_programs_in(place: str) -> None:
    """Set JAX's cache, which may be a URL, as it is."""
    if place != jax.config.values["jax_compilation_cache_dir"]:
        compilation_cache.reset_cache()  # JAX would stay with the first folder that it opened.
    jax.config.update("jax_compilation_cache_dir", place)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _private(path: Path, *, may_empty: bool = False) -> Path:
    path.mkdir(0o700, parents=True, exist_ok=True)
    if os.name != "posix":
        return path
    found = path.stat()
    is_open = found.st_mode & 0o022
    if found.st_uid != os.getuid() or (is_open and not may_empty):
        raise InputError(
            f"Others can write to {str(path)!r}, and could leave code there for you to run. Name "
            "a folder that is yours alone, or make this one so with chmod 700."
        )
    if found.st_mode & 0o077:
        if not all(_OWN_FILE.fullmatch(entry.name) for entry in path.iterdir()):
            return _private(path / "compiled")
        path.chmod(0o700)
        for entry in path.iterdir() if is_open else ():
            entry.unlink(missing_ok=True)
    return path
