"""Run a batch's tasks on a Dask cluster, whose scheduler gives a lost worker's tasks to another."""

import logging
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dynest.faults import Place, WorkersLostError, refusal
from dynest.runtime.session import Arrivals, Batch
from dynest.runtime.workers import PATIENCE, pack, perform
from dynest.version import __version__

_SECONDS_TO_CONNECT = 10


class ClusterWorkers:
    def __init__(self, address: str, threads_each: int, tell: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            hint = "Install dynest with its extra: pip install '.[dask]'"
            raise refusal("--scheduler needs Dask", hint=hint) from None
        self.address, self.threads, self.tell = address, threads_each, tell
        # Dask would log tracebacks of what is reported here in a line.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            self.client = distributed.Client(
                address, set_as_default=False, timeout=_SECONDS_TO_CONNECT
            )
        except (OSError, ValueError, TypeError) as error:
            place = Place(f"--scheduler {address}")
            raise refusal(f"cannot reach the scheduler: {error}", place) from None

    def run(self, batch: Batch, numbers: Sequence[int]) -> Arrivals:
        import distributed

        if numbers and not self.client.nthreads():
            self.tell(f"Waiting for workers to join {self.address}")
        # A task, unlike scattered data, can be run again if the worker that holds it dies.
        job, done = self.client.submit(bytes, pack(batch), pure=False), queue.SimpleQueue[Any]()
        pending = {
            self.client.submit(perform, job, n, self.threads, __version__, pure=False): n
            for n in numbers
        }
        for future in pending:
            future.add_done_callback(done.put)
        try:
            while pending:
                try:
                    future = done.get(timeout=PATIENCE)
                except queue.Empty:
                    if self.client.status != "running":
                        raise CancelledError from None
                    yield None
                else:
                    result = future.result()
                    yield pending.pop(future), result
        except distributed.KilledWorker:
            message = "One task has killed several workers. They may be out of memory."
            raise WorkersLostError(message) from None
        except (CancelledError, OSError):
            raise WorkersLostError(f"The scheduler at {self.address} was lost.") from None
        finally:
            if self.client.status == "running":
                with suppress(OSError):
                    self.client.cancel(list(pending))

    def close(self) -> None:
        with suppress(OSError, CancelledError):
            self.client.close(timeout=2)
