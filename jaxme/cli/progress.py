"""Progress bars whose clocks keep running while nothing finishes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from jaxme.progress import AdvanceFn

#: Seconds between two displays. A step that is over sooner is never shown.
_TICK = 1.0


@contextmanager
def ticking(**style: Any) -> Iterator[Any]:
    """A tqdm bar that a thread of its own redraws."""
    over = threading.Event()
    with tqdm(mininterval=_TICK, miniters=0, **style) as bar:

        def tick() -> None:
            while not over.wait(_TICK):
                bar.update(0)

        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield bar
        finally:
            over.set()
            thread.join()


@contextmanager
def show_stage(name: str, total: int | None) -> Iterator[AdvanceFn]:
    """A listener for ``jaxme.progress``."""
    layout = "{desc}: {elapsed}" if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
    with ticking(desc=name, total=total, bar_format=layout, delay=_TICK, leave=False) as bar:
        yield bar.update
