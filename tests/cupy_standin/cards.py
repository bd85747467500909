"""The pretend cards: which one is current, what is allocated on each, and what has crossed the bus."""

import threading
import weakref
from collections import Counter

CAPACITY = 8 << 30
traffic = Counter()
"""`downloads`, each of which would wait for the card, and `bytes_down` and `bytes_up`."""

_current = threading.local()
_lock = threading.RLock()
_used, _limits = Counter(), Counter()


class OutOfMemoryError(MemoryError):
    pass


def current():
    return getattr(_current, "card", 0)


def charge(buffer, card):
    """Count a NumPy array's memory against a card for as long as it lives."""
    with _lock:
        if _used[card] + buffer.nbytes > (limit := _limits[card] or CAPACITY):
            raise OutOfMemoryError(f"{buffer.nbytes} bytes on top of {_used[card]} exceed {limit}")
        _used[card] += buffer.nbytes
    weakref.finalize(buffer, _release, card, buffer.nbytes)


def _release(card, size):
    with _lock:
        _used[card] -= size


def memory_info():
    return CAPACITY - _used[current()], CAPACITY


class Device:
    def __init__(self, device=None):
        self.id = current() if device is None else int(device)
        self.pci_bus_id = f"0000:{self.id:02x}:00.0"

    def __int__(self):
        return self.id

    def use(self):
        _current.card = self.id

    def __enter__(self):
        vars(_current).setdefault("outer", []).append(current())
        self.use()
        return self

    def __exit__(self, *error):
        _current.card = _current.outer.pop()


class MemoryPool:
    def used_bytes(self):
        return _used[current()]

    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        pass

    def get_limit(self):
        return _limits[current()]

    def set_limit(self, size=None):
        _limits[current()] = size or 0


class Synchronous:
    """Streams, events and FFT plans, none of which has a task when each call ends before the next."""

    def __init__(self, *args, **kwargs):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def synchronize(self):
        pass

    def record(self, *args):
        return self

    def wait_event(self, event):
        pass
