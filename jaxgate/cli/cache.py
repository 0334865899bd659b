"""The folder in which the command keeps compiled code."""

import contextlib
import glob
import hashlib
import os
import platform
import re
from pathlib import Path

import jax

_MOST_BYTES = 2**28


def keep_compiled_code() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("JAXGATE_CACHE", os.path.join(home, "jaxgate"))
    if not root or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None
    try:
        # Hosts of a cluster share a home, but code compiled for one processor can crash another.
        about = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
        features = next((line for line in about.splitlines() if line.startswith(("flags", "Features"))), "")
        folder = Path(root, hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12])
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    if not os.access(folder, os.W_OK):
        return None
    prune(Path(root), _MOST_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def prune(root: Path, most_bytes: int) -> None:
    """Deletes the entries that were used longest ago. JAX's own bound needs a lock that shared disks lack."""
    entries = []
    for entry in root.glob(f"{'[0-9a-f]' * 12}/*-cache"):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            about = entry.stat()
            entries.append((max(about.st_atime, about.st_mtime), about.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with contextlib.suppress(OSError):
                entry.unlink()


def mended(folder: Path | None, warning: str) -> bool:
    """Whether a warning was of a broken entry, which is now gone. JAX would never replace it."""
    broken = re.match(r"Error (?:reading|writing) persistent compilation cache entry for '([^'/]*)'", warning)
    if folder is None or broken is None:
        return False
    for entry in folder.glob(f"{glob.escape(broken[1])}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
