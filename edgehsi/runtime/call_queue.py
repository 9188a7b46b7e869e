"""Work that one thread asks another to do at a safe moment."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from edgehsi.core.errors import EdgehsiError

ResultT = TypeVar("ResultT")

_TIMEOUT_S = 30


class CallQueue:
    """Calls that other threads hand to one worker thread, which runs them when it is ready to.

    A caller of `ask` waits for its answer, so the queue stays short. `worker_name` is the subject of
    the message about a timeout.
    """

    def __init__(self, worker_name: str) -> None:
        self._worker_name = worker_name
        self._waiting: deque[tuple[Callable[[], Any], Future[Any] | None]] = deque()
        self._closed = False

    @property
    def is_empty(self) -> bool:
        """Whether no call is waiting."""
        return not self._waiting

    def ask(self, action: Callable[[], ResultT]) -> ResultT:
        """Have the worker run `action`, wait, and return its result or raise its exception. Not for the worker itself.

        Raises EdgehsiError if the queue is closed, or if no answer comes in time.
        """
        future: Future[ResultT] = Future()
        self._waiting.append((action, future))
        if self._closed:
            future.cancel()
        try:
            future.exception(_TIMEOUT_S)  # only waits, so a TimeoutError of the action is not taken for ours
        except CancelledError:
            raise EdgehsiError("The run has ended.") from None
        except TimeoutError:
            future.cancel()
            raise EdgehsiError(f"{self._worker_name} did not respond within {_TIMEOUT_S} s.") from None
        return future.result()

    def post(self, action: Callable[[], object]) -> None:
        """Have the worker run `action`, unless that is waiting already, and return at once. Any thread may call it."""
        if not self._closed and all(action != waiting for waiting, _ in self._waiting.copy()):
            self._waiting.append((action, None))

    def run_waiting(self) -> None:
        """Run the waiting calls, on the worker's thread. Their exceptions go to those who asked, if any did."""
        while self._waiting:
            action, future = self._waiting.popleft()
            if future is None:
                action()
            elif future.set_running_or_notify_cancel():
                try:
                    future.set_result(action())
                except Exception as error:
                    future.set_exception(error)

    def close(self) -> None:
        """Cancel the calls that are waiting, and any that come later."""
        self._closed = True
        while self._waiting:
            _, future = self._waiting.popleft()
            if future is not None:
                future.cancel()
