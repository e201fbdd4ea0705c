"""How much memory a program can have at most."""

import contextlib
import math
import os
from pathlib import Path

import jax


def _of_host() -> float:
    """Return the least of the limits that this operating system tells of."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):  # that of a container
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def most_bytes() -> float:
    """Return the memory of all hosts, or that of all accelerators if they have more."""
    own = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    return max(_of_host() * jax.process_count(), own * jax.device_count())
