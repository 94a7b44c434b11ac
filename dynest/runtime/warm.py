"""What computations remember between calls, such as the solution that the next one starts from.

It changes a result only slightly. But a resumed run, or one on other workers, must give the very
same bits, so this memory can be saved, put back and cleared.
"""

from typing import TYPE_CHECKING, Protocol
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from dynest.arrays import Array

Snapshot = dict[str, "Array"]


class Remembers(Protocol):
    def memory(self) -> Snapshot:
        """Arrays that will not be changed in place."""
        ...

    def recall(self, memory: Snapshot) -> None:
        """An empty one means to start afresh."""
        ...


class WarmStarts:
    def __init__(self) -> None:
        self._tracked: WeakValueDictionary[int, Remembers] = WeakValueDictionary()
        self._count = 0

    def track(self, holder: Remembers) -> None:
        self._count += 1
        self._tracked[self._count] = holder

    def snapshot(self) -> Snapshot:
        return {
            f"{number}.{key}": x
            for number, holder in self._tracked.items()
            for key, x in holder.memory().items()
        }

    def restore(self, snapshot: Snapshot) -> None:
        for number, holder in self._tracked.items():
            prefix = f"{number}."
            own = {
                key.removeprefix(prefix): x for key, x in snapshot.items() if key.startswith(prefix)
            }
            holder.recall(own)

    def clear(self) -> None:
        self.restore({})
