"""A thin wrapper around Dask: starting or joining a cluster, submitting tasks, and waiting for their results."""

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
"""How long a batch waits on a cluster that has no worker."""

_CONNECT_S = 10
_POLL_S = 2
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}")
_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_RESUME = "Run the same command again to go on from here."


class Cluster:
    """A connection to a Dask scheduler, made by `open_cluster`. Dask's own failures are raised as EdgehsiError."""

    def __init__(self, dask: Any, client: Any, name: str) -> None:
        self._dask = dask
        self._client = client
        self._name = name

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Have a worker call the function, and return Dask's future for the result."""
        with self._translating_errors():
            return self._client.submit(function, *arguments, pure=False)

    def finished(self, futures: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Wait until at least one of the futures is done, and return (future, result) for those that are.

        The result is None for a task that kept killing its workers. A result that was lost with its worker is left out,
        so the list may be empty. Raises EdgehsiError once there has been no worker for `TIMEOUT_S`.
        """
        with self._translating_errors():
            self._wait_for_any(futures)
            results = []
            for future in futures:
                if not future.done():
                    continue
                try:
                    results.append((future, future.result(_POLL_S)))
                except TimeoutError:
                    pass  # it was lost with its worker, and is being done again
                except self._dask.KilledWorker:
                    results.append((future, None))
            return results

    def _wait_for_any(self, futures: Sequence[Any]) -> None:
        worker_last_seen = time.monotonic()
        while futures and not any(future.done() for future in futures):
            try:
                self._dask.wait(futures, _POLL_S, "FIRST_COMPLETED")
            except TimeoutError:
                if self._client.nthreads():
                    worker_last_seen = time.monotonic()
                elif time.monotonic() - worker_last_seen > TIMEOUT_S:
                    raise EdgehsiError(f"{self._name}: has had no worker for {TIMEOUT_S:g} s. {_RESUME}") from None

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except EdgehsiError:
            raise
        except Exception as error:  # Dask has many ways to say that the scheduler is lost
            raise EdgehsiError(
                f"{self._name}: the work broke off ({type(error).__name__}: {error!s:.200}). Check that the scheduler "
                f"runs, and that its machines have the same edgehsi. {_RESUME}"
            ) from error


@contextmanager
def open_cluster(scheduler: str | None, workers: int | None) -> Iterator[Cluster]:
    """Connect to the scheduler at an address or, if that is None, start workers on this machine.

    Local processes listen on loopback alone, and end with the context. There are `workers` of them, or one for each
    core. Raises InputError if both arguments are given, and EdgehsiError if no scheduler answers.
    """
    if scheduler is not None and workers is not None:
        raise InputError("--workers starts workers here, but --scheduler has its own. Give one of the two.")
    if scheduler is not None and not _ADDRESS.fullmatch(scheduler):
        raise InputError(f"--scheduler: expected an address such as tcp://HOST:8786, but found {scheduler!r:.80}.")
    dask = import_extra("distributed", "batch", "edgehsi batch")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # what matters comes back through the futures
    with ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(dask, workers or _cores()))
        try:
            client = stack.enter_context(dask.Client(target, timeout=_CONNECT_S))
        except (OSError, RuntimeError, ValueError) as error:
            raise EdgehsiError(
                f"{scheduler}: no Dask scheduler answered ({error!s:.200}). Check the address, and that it runs."
            ) from error
        if scheduler and not client.nthreads():
            log.info("Waiting for a worker to join %s.", scheduler)
        yield Cluster(dask, client, scheduler or "The local cluster")


def _local_cluster(dask: Any, workers: int) -> Any:
    return dask.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address=_ANY_LOOPBACK_PORT,  # it serves health checks even without a dashboard
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )


def _cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
