"""Forks an engine for each connection.

Each engine starts as a copy of this process. So it has one thread, reads no request, and leaves
libpcsclite, the settings and the cache to its engines.
"""

import gc
import os
import selectors
import signal
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from pivp11.cryptoki.service import program
from pivp11.cryptoki.service.sockets import Listener
from pivp11.system import log

_MEETING = b"H"  # meet.h: the host asks for an engine in place of a child
_CREDENTIALS = struct.Struct("iII")  # struct ucred: process, user, group
# For each socket, so that one sandbox cannot use up what another needs.
_MAX_ENGINES, _MAX_SILENT = 128, 16


@contextmanager
def _endings_held() -> Iterator[None]:
    signal.pthread_sigmask(signal.SIG_BLOCK, program.ENDINGS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, ())


class _Door:
    """One socket, with its engines, and the connections that have not yet asked for one."""

    def __init__(self, listener: Listener) -> None:
        self.listener = listener
        self.engines: dict[int, bool] = {}  # whether each ends with us
        self.silent: list[socket.socket] = []


class Parent:
    def __init__(
        self,
        arguments: Sequence[str],
        engine: Callable[[int | None], None],
        is_outdated: Callable[[], bool],
    ) -> None:
        """The arguments are those of `program.become`.

        `engine` runs in each fork, whose standard input is the connection. If it is to end with
        us, it is given a descriptor that closes then, however we end.
        """
        self._idle, *lifeline = map(int, arguments[:3])
        self._lifeline = lifeline[0], lifeline[1]
        self._doors = [_Door(Listener.handed_over(each)) for each in arguments[3:]]
        self._engine, self._is_outdated = engine, is_outdated
        self._selector = selectors.PollSelector()
        self._has_engines = True  # those from before an upgrade are in no door's count
        self._last_used = time.monotonic()
        self._is_ending = False

    def run(self, modules: list[str]) -> None:
        """Until a signal, or until it has been idle. In spare moments it imports the modules."""
        log.configure()
        try:
            self._watch()
            while not self._is_ending:
                self._turn(modules)
        finally:
            for door in self._doors:
                door.listener.remove()
                for engine in filter(door.engines.get, door.engines):
                    with suppress(OSError):
                        os.kill(engine, signal.SIGKILL)
                        os.waitpid(engine, 0)

    def _watch(self) -> None:
        for door in self._doors:
            door.listener.socket.setblocking(False)
            self._on_input(door.listener.socket, partial(self._admit, door))
        woken, waking = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._on_input(woken, partial(os.read, woken, 4096))
        signal.set_wakeup_fd(waking, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for ending in program.ENDINGS:
            if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
                signal.signal(ending, self._end)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())

    def _end(self, *_: object) -> None:
        self._is_ending = True

    def _on_input(self, source: socket.socket | int, action: Callable[[], object]) -> None:
        self._selector.register(source, selectors.EVENT_READ, action)

    def _turn(self, modules: list[str]) -> None:
        self._reap()
        left = self._last_used + self._idle - time.monotonic()
        may_leave = self._idle and not self._has_engines
        ready = self._selector.select(0 if modules else max(left, 0) if may_leave else None)
        for key, _ in ready:
            try:
                key.data()
            except OSError as problem:
                log.notice(f"cannot serve a program: {problem.strerror}.")
        if modules and not ready:
            with suppress(Exception):  # an engine that needs it will meet the error
                __import__(modules.pop(0))
            gc.freeze()  # or a collection in an engine would copy every page
        if may_leave and left <= 0 and not ready:
            self._end()

    def _reap(self) -> None:
        if self._has_engines:
            self._last_used = time.monotonic()
        try:
            while ended := os.waitpid(-1, os.WNOHANG)[0]:
                for door in self._doors:
                    door.engines.pop(ended, None)
        except ChildProcessError:
            self._has_engines = False

    def _admit(self, door: _Door) -> None:
        is_outdated = self._is_outdated()
        if is_outdated and program.can_start():  # the connection waits for the new program
            with _endings_held():
                if not self._is_ending:
                    listeners = [each.listener for each in self._doors]
                    program.become(listeners, self._idle, self._lifeline)
        connection, _ = door.listener.socket.accept()
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if (user := _CREDENTIALS.unpack(peer)[1]) != os.geteuid() or is_outdated:
            cause = ": pivp11 has changed, and does not start" if is_outdated else ""
            log.notice(f"refused a program of user {user}{cause}.")
            connection.close()
            return
        if len(door.silent) == _MAX_SILENT:  # the library speaks at once
            self._take(door, door.silent[0]).close()
        door.silent.append(connection)
        self._on_input(connection, partial(self._start, door, connection))

    def _take(self, door: _Door, connection: socket.socket) -> socket.socket:
        self._selector.unregister(connection)
        door.silent.remove(connection)
        return connection

    def _start(self, door: _Door, connection: socket.socket) -> None:
        if connection not in door.silent:
            return
        with self._take(door, connection):
            if not (letter := connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)):
                return
            if len(door.engines) >= _MAX_ENGINES:
                log.notice(f"refused a program: {_MAX_ENGINES} are being served on its socket.")
                return
            ends_with_us = letter != _MEETING
            door.engines[self._fork(connection, ends_with_us)] = ends_with_us
            self._has_engines = True

    def _fork(self, connection: socket.socket, ends_with_us: bool) -> int:
        with _endings_held():  # or our handler could take one that is meant for the engine
            if engine := os.fork():
                return engine
            try:
                os.setsid()
                signal.set_wakeup_fd(-1)
                for each in (*program.ENDINGS, signal.SIGCHLD):
                    signal.signal(each, signal.SIG_DFL)
                signal.pthread_sigmask(signal.SIG_SETMASK, ())
                os.dup2(connection.fileno(), 0)
                self._engine(self._lifeline[0] if ends_with_us else None)
            finally:
                os._exit(0)
