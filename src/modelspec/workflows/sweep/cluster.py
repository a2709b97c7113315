"""Running a sweep's tasks on a Dask cluster. The spec and its data travel with them, so no files are shared."""

from __future__ import annotations

import logging
import pickle
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from modelspec.errors import Code, ComputationError, fault
from modelspec.notices import Kind, notice
from modelspec.workflows.sweep.tasks import FitResult, SearchResult, Task, Worker, failed
from modelspec.workflows.sweep.workers import Outcome, Processes

_PATIENCE = 5  # seconds, to reach the scheduler
_WAIT_FOR_WORKERS = 600
_RESUME = "Once it is mended, the same command resumes."


# On a Dask worker: for each sweep and thread, the process that does its tasks. A process of its own can be
# stopped at a time limit, and has its own GIL.
_task_processes: dict[tuple[bytes, int], Processes] = {}


def _do(worker: bytes, time_limit: float | None, task: bytes) -> SearchResult | FitResult:
    """Does one pickled task, on a Dask worker."""
    key = (worker, threading.get_ident())
    if key not in _task_processes:
        _task_processes[key] = Processes(pickle.loads(worker), 1, time_limit)
    ((_, result),) = _task_processes[key].run([pickle.loads(task)])
    return result


def _release(worker: bytes) -> None:
    """Stops the processes of one sweep, on a Dask worker."""
    for key in [key for key in _task_processes if key[0] == worker]:
        _task_processes.pop(key).close()


class Cluster:
    """Does the tasks on the workers of the Dask scheduler at `address`."""

    def __init__(self, worker: Worker, address: str, time_limit: float | None) -> None:
        try:
            from distributed import Client
        except ImportError:
            hint = 'Install the extra: in a checkout, `pip install ".[dask]"`.'
            raise fault(Code.SCHEDULER, "`--scheduler` needs Dask, which is not installed", hint=hint) from None
        self.method = worker.job.method
        self.time_limit = time_limit
        self.address = address
        self._worker = pickle.dumps(worker)
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            self.client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError, TimeoutError):
            hint = "Start one with `dask scheduler`, and give the address that it prints, such as tcp://127.0.0.1:8786."
            raise fault(Code.SCHEDULER, f"no Dask scheduler answers at {address}", hint=hint) from None
        self._shared = self.client.submit(bytes, self._worker, pure=False)

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        from distributed import KilledWorker, as_completed

        waiting = list(tasks)[::-1]
        running: dict[Any, Task] = {}
        finished = as_completed(loop=self.client.loop)
        while waiting or running:
            self._require_workers()
            # Only a few at a time, so that results are written as they end and memory stays flat.
            while waiting and len(running) < 4 * max(sum(self.client.nthreads().values()), 1):
                task = waiting.pop()
                future = self.client.submit(_do, self._shared, self.time_limit, pickle.dumps(task), pure=False)
                running[future] = task
                finished.add(future)
            future = next(finished)
            task = running.pop(future)
            try:
                yield task, future.result()
            except KilledWorker:
                yield task, failed(task, self.method, notice(Kind.WORKERS_KEPT_DYING), transient=True)
            except Exception as error:
                raise ComputationError(f"the cluster at {self.address} failed ({error!r}). {_RESUME}") from None
            future.release()

    def _require_workers(self) -> None:
        try:
            self.client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        except Exception:
            raise ComputationError(f"the cluster at {self.address} has no workers. {_RESUME}") from None

    def close(self) -> None:
        with suppress(Exception):
            self.client.run(_release, self._worker)
        self.client.close()
