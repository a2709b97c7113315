"""Running a sweep's tasks: in this process, or in worker processes on this machine.

A worker is `python -m modelspec.workflows.sweep.workers`. It reads pickled tasks from its parent and writes back
the results, and ends as soon as its parent does. Only the parent touches the results folder.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Any, Protocol

from modelspec.compiler.blas import ONE_THREAD
from modelspec.notices import Kind, notice
from modelspec.workflows.sweep.tasks import FitResult, SearchResult, Task, Worker, failed

Outcome = tuple[Task, SearchResult | FitResult]
_STARTED = "started"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerPool(Protocol):
    """Somewhere to do a sweep's tasks."""

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Each task with its result, as they end."""

    def close(self) -> None: ...


class InProcess:
    """Does the tasks one by one, in this process. If it `raises`, a task's error is not made into a result."""

    def __init__(self, worker: Worker, raises: bool) -> None:
        self._do = worker.do if raises else worker.attempt

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        return ((task, self._do(task)) for task in tasks)

    def close(self) -> None:
        return None


class _Process:
    """One worker process. Its replies go to `replies`, followed by None when it ends.

    `task` is what it is doing, `started` is when it began that, and `compiled` are the variants that it has been given.
    """

    def __init__(self, worker: Worker, replies: queue.Queue[tuple[_Process, Any]]) -> None:
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )
        self.task: Task | None = None
        self.started: float | None = None
        self.compiled: set[int] = set()
        self._outbox: queue.Queue[Any] = queue.Queue()
        self._outbox.put(worker)
        threading.Thread(target=self._write, daemon=True).start()
        threading.Thread(
            target=_relay, args=(self.process.stdout, lambda reply: replies.put((self, reply))), daemon=True
        ).start()

    def _write(self) -> None:
        assert self.process.stdin
        with suppress(OSError), self.process.stdin as pipe:
            while (message := self._outbox.get()) is not None:
                pickle.dump(message, pipe)
                pipe.flush()

    def give(self, task: Task) -> None:
        self.task = task
        self.started = None
        self.compiled.add(task.variant.number)
        self._outbox.put(task)

    def stop(self) -> None:
        self._outbox.put(None)
        self.process.kill()
        self.process.wait()


def _relay(pipe: IO[bytes], deliver: Any) -> None:
    """Passes on each message, and then None."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            deliver(pickle.load(pipe))
    deliver(None)


class Processes:
    """Does the tasks in up to `count` worker processes.

    A worker that dies costs its task one retry. `time_limit` is each variant's, over all its tasks.
    """

    def __init__(self, worker: Worker, count: int, time_limit: float | None) -> None:
        self.worker = worker
        self.count = count
        self.time_limit = time_limit
        self._replies: queue.Queue[tuple[_Process, Any]] = queue.Queue()
        self._processes: list[_Process] = []
        self._spent: defaultdict[int, float] = defaultdict(float)

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        waiting = list(tasks)
        retried: set[int] = set()
        while waiting or any(process.task for process in self._processes):
            self._hand_out(waiting)
            yield from self._overdue()
            try:
                process, reply = self._replies.get(timeout=0.1)
            except queue.Empty:
                continue
            task = process.task
            if process not in self._processes:
                continue
            if reply is None:
                self._retire(process)
                if task and task.variant.number in retried:
                    yield task, failed(task, self.worker.job.method, notice(Kind.WORKER_DIED), transient=True)
                elif task:
                    retried.add(task.variant.number)
                    waiting.insert(0, task)
            elif reply == _STARTED:
                process.started = time.monotonic()
            elif task:
                self._spent[task.variant.number] += time.monotonic() - (process.started or 0)
                process.task = None
                self._hand_out(waiting)
                yield task, reply

    def _hand_out(self, waiting: list[Task]) -> None:
        """Starts as many processes as there is work for, and gives each idle one a task from `waiting`."""
        busy = sum(process.task is not None for process in self._processes)
        while len(self._processes) < min(self.count, len(waiting) + busy):
            self._processes.append(_Process(self.worker, self._replies))
        for process in self._processes:
            if waiting and not process.task:
                # A worker has its own variants compiled already.
                own = next((i for i, task in enumerate(waiting[:256]) if task.variant.number in process.compiled), 0)
                process.give(waiting.pop(own))

    def _overdue(self) -> Iterator[Outcome]:
        """Stops each process whose variant is past the time limit, and gives its failure."""
        if not self.time_limit:
            return
        for process in list(self._processes):
            task = process.task
            if task is None or process.started is None:
                continue
            if self._spent[task.variant.number] + time.monotonic() - process.started > self.time_limit:
                self._retire(process)
                failure = notice(Kind.OUT_OF_TIME, seconds=self.time_limit)
                yield task, failed(task, self.worker.job.method, failure, transient=True)

    def _retire(self, process: _Process) -> None:
        process.stop()
        self._processes.remove(process)

    def close(self) -> None:
        for process in list(self._processes):
            self._retire(process)


def _private_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """The pipes from and to the parent, moved away from standard input and output.

    On Windows, a library that is loading inspects standard input, and hangs if a thread is waiting to read from it.
    And nothing that is printed may get among the replies.
    """
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    os.dup2(2, 1)
    return requests, replies


def _serve() -> None:
    """The life of a worker process: it is sent a `Worker`, and then tasks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    requests, replies = _private_pipes()
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(
        target=_relay,
        args=(requests, lambda m: os._exit(0) if m is None else inbox.put(m)),
        daemon=True,
    ).start()
    worker: Worker = inbox.get()

    def send(reply: object) -> None:
        try:
            pickle.dump(reply, replies)
            replies.flush()
        except OSError:  # the parent has ended, and the other thread has yet to notice
            os._exit(0)

    while True:
        task = inbox.get()
        send(_STARTED)
        send(worker.attempt(task))


if __name__ == "__main__":
    _serve()
