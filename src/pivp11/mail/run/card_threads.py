"""Keeps the card busy: one thread prepares or finishes a message while the other waits for it."""

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
_THREADS, _MOST_WAITING = 2, 8
_TURN_SECONDS = 0.0001  # or the thread that has the card would wait 5 ms for the other


def _is_due(jobs: list[Future[R] | None]) -> bool:
    """Whether the first is. More jobs at once would only be more to repeat after a stop."""
    is_full = len(jobs) > _MOST_WAITING or sum(map(bool, jobs)) >= _THREADS
    return is_full or jobs[0] is None or jobs[0].done()


def started_early(
    steps: Iterable[T], job_for: Callable[[T], Callable[[], R] | None], is_last: Callable[[T], bool]
) -> Generator[tuple[T, Future[R] | None], None, None]:
    """Each step in order, with its job if it has one. Nothing is read past one that `is_last`."""
    waiting = deque[tuple[T, Future[R] | None]]()
    threads, usual = ThreadPoolExecutor(_THREADS), sys.getswitchinterval()
    sys.setswitchinterval(_TURN_SECONDS)
    try:
        for step in steps:
            job = None if (must_stop := is_last(step)) else job_for(step)
            waiting.append((step, threads.submit(job) if job else None))
            while waiting and (must_stop or _is_due([each for _, each in waiting])):
                yield waiting.popleft()
        yield from waiting
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        sys.setswitchinterval(usual)
