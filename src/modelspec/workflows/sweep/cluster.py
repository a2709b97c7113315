"""Running a sweep's tasks on a Dask cluster. The spec and its data travel with them, so no files are shared."""

from __future__ import annotations

import asyncio
import logging
import pickle
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any

from modelspec.errors import Code, ComputationError, ModelspecError, fault, listing
from modelspec.notices import Kind, notice
from modelspec.workflows.sweep.tasks import Task, Worker, failed
from modelspec.workflows.sweep.transport import installed_version, packed
from modelspec.workflows.sweep.workers import Outcome, Processes

_PATIENCE = 10  # seconds, to reach the scheduler, which imports several libraries for its first caller
_WAIT_FOR_FIRST_WORKER = 600  # seconds; a batch system may have a queue
_WAIT_FOR_RETURN = 60  # seconds, after the last worker has left
_RESUME = "What was finished is kept. Once the cluster is mended, the same command resumes."


# On a Dask worker: for each sweep and thread, the process that does its tasks. A process of its own can be
# stopped at a time limit, and has its own GIL.
_task_processes: dict[tuple[bytes, int], Processes] = {}


def _do(version: str, worker: bytes, time_limit: float | None, task: bytes) -> bytes:
    """Does one packed task, on a Dask worker, and packs its result."""
    key = (worker, threading.get_ident())
    if key not in _task_processes:
        if installed_version() != version:  # it has joined since the workers were checked
            raise RuntimeError("a worker has another version of modelspec")
        _task_processes[key] = Processes(pickle.loads(worker), 1, time_limit)
    ((_, result),) = _task_processes[key].run([pickle.loads(task)])
    return packed(result)


def _release(worker: bytes) -> None:
    """Stops the processes of one sweep, on a Dask worker."""
    for key in [key for key in _task_processes if key[0] == worker]:
        _task_processes.pop(key).close()


async def _result_of(future: Any) -> Any:
    return await future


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
        self._version = installed_version()
        self._worker = packed(worker)
        self._has_had_workers = False
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            self.client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError, TimeoutError):
            hint = "Start one with `dask scheduler`, and give the address that it prints, such as tcp://127.0.0.1:8786."
            raise fault(Code.SCHEDULER, f"no Dask scheduler answers at {address}", hint=hint) from None
        try:
            self._require_same_version()
        except ModelspecError:
            self.client.close()
            raise
        self._shared = self.client.submit(bytes, self._worker, pure=False)

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        try:
            yield from self._outcomes(list(tasks)[::-1])
        except ModelspecError:
            raise
        except Exception as error:
            self._require_same_version()  # the likeliest cause
            raise ComputationError(f"the cluster at {self.address} failed ({error!r}). {_RESUME}") from None

    def _outcomes(self, waiting: list[Task]) -> Iterator[Outcome]:
        from distributed import KilledWorker

        running: dict[Future[bytes], Task] = {}
        while waiting or running:
            # Only a few at a time, so that results are written as they end and memory stays flat.
            room = 4 * self._wait_for_threads() - len(running)
            for _ in range(min(room, len(waiting))):
                task = waiting.pop()
                running[self._submit(task)] = task
            finished, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            for future in finished:
                task = running.pop(future)
                if isinstance(future.exception(), KilledWorker):
                    yield task, failed(task, self.method, notice(Kind.WORKERS_KEPT_DYING), transient=True)
                else:
                    yield task, pickle.loads(future.result())

    def _submit(self, task: Task) -> Future[bytes]:
        """Starts a task, and fetches its result in the background: Dask would wait for ever for one that is lost."""
        future = self.client.submit(_do, self._version, self._shared, self.time_limit, packed(task), pure=False)
        return asyncio.run_coroutine_threadsafe(_result_of(future), self.client.loop.asyncio_loop)

    def _wait_for_threads(self) -> int:
        """How many threads the workers have, once there are any."""
        patience = _WAIT_FOR_RETURN if self._has_had_workers else _WAIT_FOR_FIRST_WORKER
        deadline = time.monotonic() + patience
        while not (threads := sum(self.client.nthreads().values())):
            if time.monotonic() > deadline:
                what = "all its workers have left, and none came back" if self._has_had_workers else "no worker joined"
                raise ComputationError(f"the cluster at {self.address} is empty: {what} in {patience:g} s. {_RESUME}")
            time.sleep(0.5)
        self._has_had_workers = True
        return int(threads)

    def _require_same_version(self) -> None:
        """Refuses workers whose modelspec is not this one, since their fits could not be ranked with the rest."""
        answers = {}
        with suppress(Exception):  # a cluster that cannot answer will fail in its own way
            answers = self.client.run(installed_version, on_error="return")
        others = [
            f"{address} has {answer if isinstance(answer, str) else 'an older one or none'}"
            for address, answer in answers.items()
            if answer != self._version and not isinstance(answer, OSError)  # that worker has just left
        ]
        if others:
            cause = f"the workers need the modelspec of this machine, {self._version}, but {listing(others)}"
            hint = "Install the same version, from the same commit, on every machine, and start the workers again."
            raise fault(Code.SCHEDULER, cause, hint=hint)

    def close(self) -> None:
        with suppress(Exception):
            self.client.run(_release, self._worker)
        self.client.close()
