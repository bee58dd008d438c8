"""Runs a study's tasks here, in local processes or on an executor."""

from __future__ import annotations

import concurrent.futures as futures
import functools
import pickle
import warnings
from collections.abc import Generator, Iterator
from typing import Any, TypeAlias

from lifetest.errors import DataError, EstimationError
from lifetest.studies.batches import Outcome
from lifetest.studies.design import Design, Task

Finished: TypeAlias = tuple[Task, dict[str, Outcome]]

_MOST_LOSSES, _WAITING = 3, 1000


def completed(
    design: Design, seed: int, tasks: list[Task], workers: int, executor: Any
) -> Generator[Finished, None, None]:
    """Each task with its outcomes, in the order that they finish."""
    if executor is None and workers == 1:
        yield from ((task, design.run(seed, task)) for task in tasks)
        return
    import cloudpickle

    try:
        payload = cloudpickle.dumps(design)
    except (TypeError, pickle.PicklingError) as error:
        raise DataError(
            f"A function of this study cannot be sent to other processes ({error}). Have it create "
            "that object itself, or use workers=1."
        ) from None
    if executor is None:
        yield from _locally(payload, seed, tasks, workers)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, futures.Executor):
        raise DataError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}."
        )
    yield from _submitted(executor, payload, seed, tasks, _WAITING)


def _locally(payload: bytes, seed: int, tasks: list[Task], workers: int) -> Iterator[Finished]:
    # Unlike multiprocessing, loky needs no __main__ guard and is safe beside threads.
    import loky

    left, losses = dict.fromkeys(tasks), 0
    while left:
        pool = loky.get_reusable_executor(workers, timeout=20)
        try:
            for task, found in _submitted(pool, payload, seed, list(left), 2 * workers):
                del left[task]
                losses = 0
                yield task, found
        except futures.BrokenExecutor as error:
            if (losses := losses + 1) == _MOST_LOSSES:
                raise EstimationError(
                    f"Worker processes died {losses} times in a row, perhaps for want of memory. "
                    "Use fewer workers; a checkpoint keeps what has finished."
                ) from error
        except BaseException:
            pool.shutdown(wait=False, kill_workers=True)
            raise


def _submitted(
    executor: futures.Executor, payload: bytes, seed: int, tasks: list[Task], window: int
) -> Iterator[Finished]:
    waiting = tasks[::-1]
    running: dict[futures.Future[Any], Task] = {}
    try:
        while waiting or running:
            while waiting and len(running) < window:
                task = waiting.pop()
                running[executor.submit(_run, payload, seed, *task)] = task
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


@functools.lru_cache(maxsize=1)
def _design(payload: bytes) -> Design:
    return pickle.loads(payload)


def _run(payload: bytes, seed: int, plan: str, start: int, stop: int) -> dict[str, Outcome]:
    return _design(payload).run(seed, Task(plan, start, stop))


def progress(total: int, done: int, shown: bool) -> Any:
    with warnings.catch_warnings():
        # A notebook without ipywidgets gets the text bar, which is no cause for a warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(total=total, initial=done, unit=" samples", disable=not shown, delay=1.0)
