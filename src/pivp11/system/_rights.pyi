def act_as(user: int, group: int, groups: bytes, /) -> bool:
    """`groups` is an array of gid_t. False if it was not allowed."""
