"""The archive's bytes: one self-contained record for each call, appended to a file. docs/formats.md describes them.

Each record begins with a marker and has its own checksum, and the file has no header. So damage anywhere costs only
the records that it touches: the reader looks for the next marker, and goes on.
"""

import struct
import zlib
from collections.abc import Iterator
from mmap import mmap

from steinray._errors import InputError
from steinray._models.memo import CRASH, Call

FORMAT = 1
RETRACTION = "retraction"  # not a call: the failures before it, from its round on, are to be tried again
_MARKER = b"\x89SRC"
_FUNCTIONS = (
    "forward",
    "logp",
    "loglike",
    "jacobian",
    "grad",
    "hessian",
    CRASH,
    RETRACTION,
)  # a record holds the index
_FRAME = struct.Struct("<4sII")  # the marker, and the length and the CRC-32 of the rest. No later format may change it
_HEAD = struct.Struct("<BB8sIfIII")  # format, function, point, round, seconds, and the lengths of what follows
FRAME_SIZE = _FRAME.size


def encode(call: Call) -> bytes:
    failure, traceback = (
        call.failure.encode(errors="backslashreplace"),
        call.traceback.encode(errors="backslashreplace"),
    )
    lengths = len(call.inputs), len(call.output), len(failure)
    head = _HEAD.pack(FORMAT, _FUNCTIONS.index(call.function), call.point, call.round, call.seconds, *lengths)
    body = b"".join((head, call.inputs, call.output, failure, traceback))
    return _FRAME.pack(_MARKER, len(body), zlib.crc32(body)) + body


def record_size(frame: bytes) -> int:
    """Of the record whose first FRAME_SIZE bytes these are."""
    return FRAME_SIZE + _FRAME.unpack(frame)[1]


def decode(content: bytes | mmap, start: int = 0) -> tuple[Call, int] | None:
    """The call at `start`, and where it ends. None if no whole record begins there."""
    if start + FRAME_SIZE + _HEAD.size > len(content):
        return None
    marker, length, checksum = _FRAME.unpack_from(content, start)
    end = start + FRAME_SIZE + length
    if marker != _MARKER or not length or end > len(content):
        return None
    if zlib.crc32(body := content[start + FRAME_SIZE : end]) != checksum:
        return None
    if body[0] > FORMAT:
        raise InputError(f"The archive of calls has format {body[0]}, and this steinray reads up to {FORMAT}.")
    _, function, point, round, seconds, inputs, output, failure = _HEAD.unpack_from(body)
    output_at, failure_at = _HEAD.size + inputs, _HEAD.size + inputs + output
    texts = body[failure_at : failure_at + failure].decode(), body[failure_at + failure :].decode()
    arrays = body[_HEAD.size : output_at], body[output_at:failure_at]
    return Call(point, round, _FUNCTIONS[function], *arrays, seconds, *texts), end


def scan(content: bytes | mmap) -> Iterator[tuple[int, Call | None]]:
    """Where each record begins, and its call. A stretch of damage gives one None."""
    start, damaged = 0, False
    while 0 <= start < len(content):
        if found := decode(content, start):
            yield start, found[0]
            start, damaged = found[1], False
        else:
            if not damaged:
                yield start, None
            start, damaged = content.find(_MARKER, start + 1), True
