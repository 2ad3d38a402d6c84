"""Filters that a response body streams through, each keeping one kind of framing intact."""

import time
from collections.abc import Iterable, Iterator
from typing import Protocol

from wsproto.frame_protocol import FrameProtocol, Opcode, ParseFailed

from keylease.policy.codings import CODINGS, CodingError, Decoder, encoder
from keylease.policy.scrubbing import Scrubber, StreamScrubber
from providers.dialer import unreachable

_MAX_UNPACKED = 256 * 2**20
_MAX_MESSAGE = 16 * 2**20
# Of the processor. A plugin that can store an object chooses what comes back, and how it is labelled.
_MAX_SECONDS = 2
# Plain or compressed: a message, the end of a Connect stream, and gRPC-Web's trailers.
_RPC_FLAGS = (0x00, 0x01, 0x02, 0x03, 0x80, 0x81)
_BAD_GATEWAY = 1014


class Filter(Protocol):
    def feed(self, data: bytes) -> bytes:
        """What may be sent now."""

    def end(self) -> bytes:
        """What was held back."""


class Chain:
    def __init__(self, first: Filter, second: Filter) -> None:
        self._first, self._second = first, second

    def feed(self, data: bytes) -> bytes:
        return self._second.feed(self._first.feed(data))

    def end(self) -> bytes:
        return self._second.feed(self._first.end()) + self._second.end()


def _in_time(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Bounds the time for which the work on one chunk's pieces holds up every other connection."""
    deadline = time.thread_time() + _MAX_SECONDS
    for piece in pieces:
        if time.thread_time() > deadline:
            raise unreachable(None, "its reply takes too long to inspect")
        yield piece


def _bounded(pieces: Iterable[bytes], limit: int) -> Iterator[bytes]:
    try:
        for piece in _in_time(pieces):
            if (limit := limit - len(piece)) < 0:
                raise CodingError("unpacks to too much at once")
            yield piece
    except CodingError as error:
        raise unreachable(None, f"its reply {error}") from None


def _unpacked(decoder: Decoder, data: bytes, limit: int, *, is_last: bool = False) -> Iterator[bytes]:
    def pieces() -> Iterator[bytes]:
        yield from decoder.feed(data)
        if is_last:
            decoder.end()

    return _bounded(pieces(), limit)


class Recoded:
    """Decompresses, filters and compresses again, a piece at a time."""

    def __init__(self, coding: str, inner: Filter) -> None:
        self._decoder, self._encoder, self._inner = Decoder(coding), encoder(coding), inner
        # What the inner filter has taken and not yet given back, for as long as it has changed nothing.
        self._owed: bytes | None = b""

    @property
    def is_changed(self) -> bool:
        return self._owed != b""

    def feed(self, data: bytes, *, is_last: bool = False) -> bytes:
        pieces = _unpacked(self._decoder, data, _MAX_UNPACKED, is_last=is_last)
        return b"".join(self._pack(piece, self._inner.feed(piece)) for piece in pieces)

    def end(self) -> bytes:
        return self.feed(b"", is_last=True) + self._pack(b"", self._inner.end()) + self._encoder.end()

    def _pack(self, taken: bytes, given: bytes) -> bytes:
        if self._owed is not None:
            owed = self._owed + taken
            self._owed = owed[len(given) :] if owed.startswith(given) else None
        return self._encoder.feed(given) if given else b""


class Dropped:
    """For a reply that may have no body. HTTP/2 has room for one all the same."""

    def feed(self, data: bytes) -> bytes:
        return b""

    def end(self) -> bytes:
        return b""


class CompressedRange:
    """A range of a compressed body. Changed, it would not join the next, so it passes or is cut.

    A later range can't be decoded, by us or by the client, unless the server compressed it by itself.
    """

    def __init__(self, coding: str, scrubber: Scrubber, *, is_first: bool) -> None:
        self._decoder: Decoder | None = Decoder(coding)
        self._scrubber, self._is_first, self._held = scrubber, is_first, b""

    def feed(self, data: bytes) -> bytes:
        for piece in _bounded(self._decoded(data), _MAX_UNPACKED):
            plain = self._held + piece
            if self._scrubber.scrub(plain) != plain:
                raise unreachable(None, "its reply holds the credential, in a range that can't be scrubbed")
            self._held = plain[self._scrubber.safe_cut(plain) :]
        return data

    def _decoded(self, data: bytes) -> Iterator[bytes]:
        try:
            yield from self._decoder.feed(data) if self._decoder else ()
        except CodingError:
            if self._is_first:
                raise
            self._decoder = None

    def end(self) -> bytes:
        return b""


class RpcMessages:
    """gRPC's and Connect's framing. Nothing is held past a message's end: the client may have to answer."""

    def __init__(self, scrubber: Scrubber, coding: str) -> None:
        self._plain = StreamScrubber(scrubber, same_length=True)
        self._coding = coding
        self._prefix = b""
        self._left = 0
        self._compressed = bytearray()

    def feed(self, data: bytes) -> bytes:
        output = bytearray()
        for piece in _in_time(self._scrubbed(data)):
            output += piece
            if len(output) > len(data) + 4 * _MAX_MESSAGE:
                raise unreachable(None, "its reply unpacks to too much at once")
        return bytes(output)

    def _scrubbed(self, data: bytes) -> Iterator[bytes]:
        at = 0
        while at < len(data):
            piece = data[at : at + (self._left or 5 - len(self._prefix))]
            at += len(piece)
            yield self._content(piece) if self._left else self._head(piece)
            if len(self._prefix) == 5 and not self._left:
                yield self._uncompressed() if self._prefix[0] & 1 else self._plain.end()
                self._prefix = b""

    def end(self) -> bytes:
        if self._prefix:
            raise unreachable(None, "its reply stops inside a message")
        return b""

    def _head(self, piece: bytes) -> bytes:
        self._prefix += piece
        if len(self._prefix) < 5:
            return b""
        if self._prefix[0] not in _RPC_FLAGS:
            raise unreachable(None, "its reply is not framed as its Content-Type says")
        self._left = int.from_bytes(self._prefix[1:])
        if self._prefix[0] & 1 and (self._coding not in CODINGS or self._left > _MAX_MESSAGE):
            raise unreachable(None, "it compressed a message in a way that can't be inspected")
        # In a body that only looks like messages, a secret could begin in what is taken for a length.
        return b"" if self._prefix[0] & 1 else self._plain.feed(self._prefix)

    def _content(self, piece: bytes) -> bytes:
        self._left -= len(piece)
        if self._prefix[0] & 1:
            self._compressed += piece
            return b""
        return self._plain.feed(piece)

    def _uncompressed(self) -> bytes:
        packed, self._compressed = bytes(self._compressed), bytearray()
        message = b"".join(_unpacked(Decoder(self._coding), packed, _MAX_MESSAGE, is_last=True))
        prefix = bytes([self._prefix[0] & ~1]) + len(message).to_bytes(4)
        return prefix + self._plain.feed(message) + self._plain.end()


class WebSocketFrames:
    """Scrubs a server's frames as they arrive, with no message ever held whole."""

    def __init__(self, scrubber: Scrubber) -> None:
        self._scrubber = scrubber
        self._text = StreamScrubber(scrubber)
        self._binary = StreamScrubber(scrubber, same_length=True)
        self._reader = FrameProtocol(client=True, extensions=[])
        self._writer = FrameProtocol(client=False, extensions=[])
        self._has_failed = False

    def feed(self, data: bytes) -> bytes:
        if self._has_failed:
            raise unreachable(None, "it sent a malformed WebSocket frame")
        self._reader.receive_bytes(data)
        output = bytearray()
        try:
            for frame in self._reader.received_frames():
                output += self._frame(frame.opcode, frame.payload, frame.message_finished)
        except ParseFailed:  # also for a server's own 1014, which wsproto does not know
            self._has_failed = True
            output += self._writer.close(_BAD_GATEWAY)
        return bytes(output)

    def end(self) -> bytes:
        return b""

    def _frame(self, opcode: Opcode, payload: bytes | str | tuple[int, str], is_last: bool) -> bytearray:
        if isinstance(payload, tuple):
            reason = self._scrubber.scrub(payload[1].encode()).decode()
            return self._writer.close(payload[0], reason or None)
        data = payload.encode() if isinstance(payload, str) else bytes(payload)
        if opcode.iscontrol():
            data = self._scrubber.scrub(data, same_length=True)
            return self._writer.ping(data) if opcode is Opcode.PING else self._writer.pong(data)
        stream = self._text if isinstance(payload, str) else self._binary
        data = stream.feed(data) + (stream.end() if is_last else b"")
        return self._writer.send_data(data.decode() if stream is self._text else data, is_last)
