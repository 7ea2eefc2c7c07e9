"""Being the only run that writes an output."""

import errno
import glob
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from jaxme.errors import InputError

#: Without flock, a claim lapses once it has not been renewed for this many seconds.
LEASE_SECONDS = 20.0
#: How Lustre, NFS and FUSE mounts say that they have no flock.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def claim(output: Path, overwrite: bool) -> Iterator[None]:
    """Be the only run aimed at ``output``. The claim ends with the process, however that ends."""
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(f"cannot write {output}: it must be a file in a folder that exists")
    try:
        with ExitStack() as stack:
            _lock(output, stack)
            if output.exists() and not overwrite:
                raise InputError(f"{output} already exists; pass --overwrite to replace it")
            for leftover in output.parent.glob(glob.escape(f".{output.name}.") + "*.tmp"):
                leftover.unlink()
            yield
    except filelock.Timeout as error:
        raise InputError(
            f"another run is writing {output}; wait for it, or choose another name. If you are "
            f"sure that none is, delete the lock file {error.lock_file}"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror or error}") from error


def _lock(output: Path, stack: ExitStack) -> None:
    """The system's lock, or else a lease, which another node can take from a killed run."""
    native = filelock.FileLock(output.with_name(f".{output.name}.lock"), fallback_to_soft=False)
    try:
        stack.enter_context(native.acquire(timeout=0))
        return
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    path = output.with_name(f".{output.name}.lease")
    lease = filelock.SoftFileLease(path, lease_duration=LEASE_SECONDS)
    with suppress(filelock.Timeout):
        stack.enter_context(lease.acquire(timeout=0))
        return
    patience = 1.5 * LEASE_SECONDS
    logging.getLogger("jaxme").warning(
        "this file system has no flock, and another run holds %s. Waiting up to %.0f s to see "
        "whether that run is alive",
        path,
        patience,
    )
    stack.enter_context(lease.acquire(timeout=patience))
