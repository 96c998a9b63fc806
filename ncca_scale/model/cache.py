"""Pages of stored models that this process has read."""

import threading
import time
from collections.abc import Callable

import numpy as np

from ncca_scale.runtime.memory import current_worker, process_limit
from ncca_scale.runtime.use_plan import PAGE_CACHE_SHARE

# A worker's memory is planned for its next job, which may not be a transform.
_WORKER_IDLE_SECONDS = 10.0


class PageCache:
    """Pages belong to a group: one view of one model.

    A search passes over its group's pages in turn, so evicting one of them for another would
    never gain a hit. Room is made only at the expense of other groups.
    """

    def __init__(self) -> None:
        self._groups: dict[tuple[str, str], dict[tuple[str, int], np.ndarray]] = {}
        self._lock = threading.RLock()
        self._used = 0.0
        self._watched = False

    def get(self, url: str, name: str, page: int, read: Callable[[], np.ndarray]) -> np.ndarray:
        group, key = (url, name.split("/")[0]), (name, page)
        self._used = time.monotonic()
        if (found := self._groups.get(group, {}).get(key)) is not None:
            return found
        found = read()
        with self._lock:
            free_bytes = PAGE_CACHE_SHARE * process_limit() - found.nbytes
            for other in list(self._groups):
                if other != group and self._size() > free_bytes:
                    self._groups.pop(other, None)
            if self._size() <= free_bytes:
                self._groups.setdefault(group, {})[key] = found
            if not self._watched and current_worker():
                self._watched = True
                threading.Thread(target=self._clear_when_idle, daemon=True).start()
        return found

    def forget(self, url: str) -> None:
        with self._lock:
            self._groups = {
                group: pages for group, pages in self._groups.items() if group[0] != url
            }

    def _size(self) -> int:
        return sum(page.nbytes for pages in self._groups.values() for page in pages.values())

    def _clear_when_idle(self) -> None:
        while time.monotonic() - self._used < _WORKER_IDLE_SECONDS:
            time.sleep(1)
        with self._lock:
            self._groups, self._watched = {}, False


PAGES = PageCache()
