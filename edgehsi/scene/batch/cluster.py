"""The little of Dask that a batch needs."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from edgehsi.core.errors import EdgehsiError, InputError, import_extra

log = logging.getLogger(__name__)

TIMEOUT_S = 60.0
_CONNECT_S = 10
_POLL_S = 2
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}")
_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_RESUME = "Run the same command again to go on from here."


class Cluster:
    def __init__(self, dask: Any, client: Any, name: str) -> None:
        self._dask = dask
        self._client = client
        self._name = name

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._losing_the_scheduler():
            return self._client.submit(function, *arguments, pure=False)

    def finished(self, futures: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Waits for at least one, while there are workers. A task that kept killing them has None for an answer."""
        staffed = time.monotonic()
        with self._losing_the_scheduler():
            while futures and not any(future.done() for future in futures):
                try:
                    self._dask.wait(futures, _POLL_S, "FIRST_COMPLETED")
                except TimeoutError:
                    if self._client.nthreads():
                        staffed = time.monotonic()
                    elif time.monotonic() - staffed > TIMEOUT_S:
                        raise EdgehsiError(f"{self._name}: has had no worker for {TIMEOUT_S:g} s. {_RESUME}") from None
            return [answer for future in futures if future.done() for answer in self._answer(future)]

    def _answer(self, future: Any) -> list[tuple[Any, Any]]:
        try:
            return [(future, future.result(_POLL_S))]
        except TimeoutError:
            return []  # it was lost with its worker, and is being done again
        except self._dask.KilledWorker:
            return [(future, None)]

    @contextmanager
    def _losing_the_scheduler(self) -> Iterator[None]:
        try:
            yield
        except EdgehsiError:
            raise
        except Exception as error:  # Dask has many ways to say it
            raise EdgehsiError(
                f"{self._name}: the work broke off ({type(error).__name__}: {error!s:.200}). Check that the scheduler "
                f"runs, and that its machines have the same edgehsi. {_RESUME}"
            ) from error


@contextmanager
def open_cluster(scheduler: str | None, workers: int | None) -> Iterator[Cluster]:
    """Someone's scheduler, or processes on this machine that listen on loopback alone."""
    if scheduler is not None and workers is not None:
        raise InputError("--workers starts workers here, but --scheduler has its own. Give one of the two.")
    if scheduler is not None and not _ADDRESS.fullmatch(scheduler):
        raise InputError(f"--scheduler: expected an address such as tcp://HOST:8786, but found {scheduler!r:.80}.")
    dask = import_extra("distributed", "batch", "edgehsi batch")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # what matters comes back through the futures
    with ExitStack() as stack:
        target = scheduler or stack.enter_context(
            dask.LocalCluster(
                n_workers=workers or _cores(),
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=_ANY_LOOPBACK_PORT,  # it serves health checks even without a dashboard
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(dask.Client(target, timeout=_CONNECT_S))
        except (OSError, RuntimeError, ValueError) as error:
            raise EdgehsiError(
                f"{scheduler}: no Dask scheduler answered ({error!s:.200}). Check the address, and that it runs."
            ) from error
        if scheduler and not client.nthreads():
            log.info("Waiting for a worker to join %s.", scheduler)
        yield Cluster(dask, client, scheduler or "The local cluster")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
