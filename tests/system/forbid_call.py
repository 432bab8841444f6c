"""forbid_call.py NUMBER[:FIRST] COMMAND...: runs a command in which a system call fails with EPERM.

That is how container runtimes forbid io_uring. With FIRST, it fails only if that is its first
argument, which is how systemd forbids a family of sockets.
"""

import ctypes
import errno
import os
import struct
import sys

PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER = 22, 38, 2
LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
FAIL, ALLOW = 0x00050000 | errno.EPERM, 0x7FFF0000
NUMBER_OFFSET, FIRST_ARGUMENT_OFFSET = 0, 16

steps = []
for offset, value in zip((NUMBER_OFFSET, FIRST_ARGUMENT_OFFSET), sys.argv[1].split(":")):
    steps += [(LOAD, 0, 0, offset), (JUMP_IF_EQUAL, 1, 0, int(value)), (RETURN, 0, 0, ALLOW)]
steps.append((RETURN, 0, 0, FAIL))
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
program = struct.pack("HP", len(steps), ctypes.addressof(code))
prctl = ctypes.CDLL(None).prctl
assert prctl(PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0
assert prctl(PR_SET_SECCOMP, ctypes.c_ulong(SECCOMP_MODE_FILTER), program) == 0
os.execv(sys.argv[2], sys.argv[2:])
