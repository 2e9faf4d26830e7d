"""Running one function on many items: in this process, on the local cores, or on Dask."""

import itertools
import signal
from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any

from aoecheck.support.child import die_with_parent
from aoecheck.support.errors import InputError
from aoecheck.support.extras import require_extra

# Each item's index, with its result or the exception that ended it.
Done = Generator[tuple[int, Any], None, None]
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def run_each(
    work: Callable[[Any], Any], items: Sequence[Any], workers: int | None, scheduler: str | None
) -> Done:
    """Results come as they finish. `work` must catch its own errors."""
    from loky import cpu_count

    count = min(workers or cpu_count(), len(items))
    if scheduler:
        yield from _on_dask(work, items, scheduler)
    elif count > 1:
        yield from _on_local_cores(work, items, count)
    else:
        yield from enumerate(map(work, items))


def _start_worker() -> None:
    signal.signal(
        signal.SIGINT, signal.SIG_IGN
    )  # The parent ends the workers, without their noise.
    die_with_parent()


def _on_local_cores(work: Callable[[Any], Any], items: Sequence[Any], count: int) -> Done:
    """A worker's death breaks the pool. The items then under way are tried again one at a time,
    so that only the one to blame is lost."""
    waiting = iter(range(len(items)))
    while suspects := (yield from _until_broken(work, items, waiting, count)):
        for index in suspects:
            if (yield from _until_broken(work, items, iter([index]), 1)):
                yield index, BrokenExecutor("its worker died, perhaps for lack of memory")


def _until_broken(
    work: Callable[[Any], Any], items: Sequence[Any], waiting: Iterator[int], count: int
) -> Generator[tuple[int, Any], None, list[int]]:
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_start_worker, env={"OPENBLAS_NUM_THREADS": "1"})
    running: dict[int, Any] = {}
    try:
        while True:
            for index in itertools.islice(waiting, 3 * count - len(running)):
                running[index] = None
                running[index] = pool.submit(work, items[index])
            if not running:
                return []
            done = wait(running.values(), return_when=FIRST_COMPLETED).done
            for index in [index for index, future in running.items() if future in done]:
                yield index, running[index].result()
                del running[index]
    except BrokenExecutor:
        return list(running)
    finally:
        pool.shutdown(kill_workers=True)


def _on_dask(work: Callable[[Any], Any], items: Sequence[Any], address: str) -> Done:
    """Dask itself hands a dead worker's items to the others."""
    require_extra("distributed", "cluster", "`scheduler`")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"`scheduler`: cannot reach {address} ({error}). Check the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"`scheduler`: {address} has no workers. Start one.") from None
        futures = client.map(work, items, pure=False)
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except (Exception, CancelledError) as error:
                result = error
            yield indices[future.key], result
