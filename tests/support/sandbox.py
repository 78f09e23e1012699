"""Mount and network namespaces of our own, so that no test reaches a real reader or host."""

import ctypes
import fcntl
import os
import socket
import struct
from pathlib import Path

_NEW_MOUNTS, _NEW_USER, _NEW_NETWORK = 0x20000, 0x10000000, 0x40000000
_PRIVATE_RECURSIVE, _BIND_RECURSIVE, _BIND_READ_ONLY = 0x44000, 0x5000, 0x1021
_SET_INTERFACE_FLAGS, _UP = 0x8914, 0x41
_CAP_NET_ADMIN, _CAP_SYS_ADMIN = 12, 21
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def gain_rights():
    """Lets a user other than root, and their child processes, call `enter`. Needs one thread."""
    user, group = os.geteuid(), os.getegid()
    if user == 0:
        return
    _check(_libc.unshare(_NEW_USER))
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
    Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    rights = 1 << _CAP_NET_ADMIN | 1 << _CAP_SYS_ADMIN
    _check(
        _libc.capset(struct.pack("Ii", 0x20080522, 0), struct.pack("6I", *[rights] * 3, 0, 0, 0))
    )
    for right in (_CAP_NET_ADMIN, _CAP_SYS_ADMIN):
        _check(_libc.prctl(47, 2, right, 0, 0))  # PR_CAP_AMBIENT_RAISE: keep it across exec


def enter():
    """This thread, and all that it starts, get an empty /run and only a loopback interface."""
    _check(_libc.unshare(_NEW_MOUNTS | _NEW_NETWORK))
    _check(_libc.mount(None, b"/", None, _PRIVATE_RECURSIVE, None))
    _check(_libc.mount(b"tmpfs", b"/run", b"tmpfs", 0, b"mode=755"))
    if os.geteuid() == 0:  # a test that has to write there asks for `private_etc`
        for flags in (_BIND_RECURSIVE, _BIND_READ_ONLY):
            _check(_libc.mount(b"/etc", b"/etc", None, flags, None))
    if os.path.isdir("/etc/pivp11"):  # the developer's own settings
        _check(_libc.mount(b"tmpfs", b"/etc/pivp11", b"tmpfs", 0, b"mode=755"))
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    for name in ("pcscd", "sshd"):
        Path("/run", name).mkdir()
