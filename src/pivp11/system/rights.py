"""Root acting as a user: for this thread's files, or for a whole process."""

import os


class User:
    def __init__(self, number: int, group: int, groups: list[int]) -> None:
        self.number, self.group, self.groups = number, group, groups

    @classmethod
    def current(cls) -> "User":
        return cls(os.geteuid(), os.getegid(), os.getgroups())

    @classmethod
    def owning(cls, status: os.stat_result) -> "User":
        import pwd

        try:
            entry = pwd.getpwuid(status.st_uid)
        except KeyError:  # as in a container. A file's group may be one that its owner is not in
            return cls(status.st_uid, status.st_gid or status.st_uid, [])
        return cls(entry.pw_uid, entry.pw_gid, os.getgrouplist(entry.pw_name, entry.pw_gid))

    def lend_to_thread(self) -> bool:
        """Gives this thread the user's rights to files, and no others. False if it may not."""
        import struct

        from pivp11.system._rights import act_as

        return act_as(self.number, self.group, struct.pack(f"{len(self.groups)}I", *self.groups))

    def become(self) -> None:
        """For good. Only in a process that was started for this."""
        os.setgroups(self.groups)
        os.setresgid(self.group, self.group, self.group)
        os.setresuid(self.number, self.number, self.number)


def is_root(number: int) -> bool:
    """In a user namespace, the files of the machine's root show another number."""
    return number == 0 or number == os.stat("/").st_uid


def is_roots_alone(status: os.stat_result) -> bool:
    """An access control list that lets anyone write shows in the group's bits."""
    is_link = status.st_mode >> 12 == 0o12
    return is_root(status.st_uid) and (is_link or not status.st_mode & 0o022)
