"""Run a coroutine from plain code, and blocking iterators from a coroutine."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run(work: Coroutine[Any, Any, T]) -> T:
    """On a loop of its own. Where one is running already, as in a notebook, that takes another thread."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_aside(work)
    return asyncio.run(work)


def _run_aside(work: Coroutine[Any, Any, T]) -> T:
    tasks: list[asyncio.Task[T]] = []

    async def tracked() -> T:
        tasks.append(asyncio.create_task(work))
        return await tasks[0]

    with ThreadPoolExecutor(1, "herschel-stream") as thread:
        try:
            return thread.submit(asyncio.run, tracked()).result()
        except KeyboardInterrupt:
            for task in tasks:
                task.get_loop().call_soon_threadsafe(task.cancel)
            raise


async def off_loop(items: Iterable[T]) -> AsyncIterator[T]:
    iterator, end = iter(items), object()
    while (item := await asyncio.to_thread(next, iterator, end)) is not end:
        yield item  # type: ignore[misc]
