"""Work that one thread asks another to do at a safe moment."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from edgehsi.core.errors import EdgehsiError

ResultT = TypeVar("ResultT")

_TIMEOUT_S = 30


class CallQueue:
    """Each asker waits for its answer, so the queue is no longer than there are threads."""

    def __init__(self, worker_name: str) -> None:
        self._worker_name = worker_name
        self._waiting: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._closed = False

    def ask(self, action: Callable[[], ResultT]) -> ResultT:
        future: Future[ResultT] = Future()
        self._waiting.append((action, future))
        if self._closed:
            future.cancel()
        try:
            return future.result(_TIMEOUT_S)
        except CancelledError:
            raise EdgehsiError("The run has ended.") from None
        except TimeoutError:
            future.cancel()
            raise EdgehsiError(f"{self._worker_name} did not respond within {_TIMEOUT_S} s.") from None

    def run_waiting(self) -> None:
        while self._waiting:
            action, future = self._waiting.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(action())
                except Exception as error:
                    future.set_exception(error)

    def close(self) -> None:
        self._closed = True
        while self._waiting:
            self._waiting.popleft()[1].cancel()
