"""This machine's processor and memory. Importing this does not import JAX."""

import ctypes
import hashlib
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def processor() -> str:
    """Compiled code is tied to the CPU's features, and a home folder may serve many nodes."""
    features = platform.node()
    with suppress(OSError):
        found = re.search(r"(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text())
        features = found[0] if found else features
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def return_free_memory() -> None:
    """glibc keeps what the compiler has freed, which is up to half a gigabyte for a kernel."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
