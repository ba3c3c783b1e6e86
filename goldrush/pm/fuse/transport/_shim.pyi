def read_request(
    fd: int, buffer: memoryview, may_spin: bool, wants_flush: bool, has_acls: bool, /
) -> int:
    """Read a request into the buffer. Return its opcode, 0 if none waits, or -1 once unmounted.

    With `may_spin` it polls briefly first. Without `wants_flush` it answers each FLUSH by itself.
    Without `has_acls` it answers each request for an ACL, by saying that there is none.
    """

def memory_file(name: str, /) -> int:
    """The descriptor of a new file that has no path, and lives in memory."""
