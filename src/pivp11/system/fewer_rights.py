"""Work on what a user or a sandbox controls, in a process that has no more than their rights."""

import json
import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import Any

from pivp11.errors import BadInput, Error
from pivp11.system.rights import User

_MAX_ANSWER = 1 << 20


def run(
    command: Sequence[str],
    seconds: int,
    user: User | None = None,
    variables: dict[str, str] | None = None,
    descriptors: Sequence[int] = (),
) -> subprocess.CompletedProcess[str]:
    """Another user's program gets none of root's variables but PATH, and not root's terminal."""
    inherited = os.environ if user is None else {"PATH": os.environ.get("PATH", os.defpath)}
    return subprocess.run(
        command,
        env={**inherited, **(variables or {})},
        user=user.number if user else None,
        group=user.group if user else None,
        extra_groups=user.groups if user else None,
        start_new_session=user is not None,
        pass_fds=descriptors,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=seconds,
    )


def _work(job: Callable[[], object], user: User | None, answer: int) -> None:
    try:
        if user:
            user.become()
        outcome = {"result": job()}
    except (Error, OSError) as problem:
        outcome = {"error": str(problem)}
    with open(answer, "w") as stream:
        json.dump(outcome, stream)


def _answer(pipe: int, seconds: int) -> bytes:
    data, deadline = b"", time.monotonic() + seconds
    while len(data) < _MAX_ANSWER and (left := deadline - time.monotonic()) > 0:
        if not select.select([pipe], [], [], left)[0] or not (part := os.read(pipe, 1 << 16)):
            break
        data += part
    return data


def call(job: Callable[[], object], what: str, seconds: int, user: User | None) -> Any:
    """The job's result, by way of JSON. Its errors come as BadInput, a crash or a hang too."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            _work(job, user, writing)
        finally:
            os._exit(0)
    try:
        os.close(writing)
        outcome = json.loads(_answer(reading, seconds))
        if "error" in outcome:
            raise BadInput(str(outcome["error"]))
        return outcome["result"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise BadInput(f"{what} crashed, or took more than {seconds} seconds.") from None
    finally:
        os.close(reading)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
