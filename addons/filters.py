"""Filters that a response body streams through, each keeping one kind of framing intact."""

from typing import Protocol

from wsproto.frame_protocol import FrameProtocol, Opcode, ParseFailed

from keylease.policy.codings import CodingError, Decoder, encoder
from keylease.policy.scrubbing import Scrubber, StreamScrubber
from providers.dialer import unreachable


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


class Recoded:
    """Decompresses, filters and compresses again, a piece at a time."""

    def __init__(self, coding: str, inner: Filter) -> None:
        self._decoder, self._encoder, self._inner = Decoder(coding), encoder(coding), inner
        # What the inner filter has taken and not yet given back, for as long as it has changed nothing.
        self._owed: bytes | None = b""

    @property
    def is_changed(self) -> bool:
        return self._owed != b""

    def feed(self, data: bytes) -> bytes:
        try:
            return b"".join(self._pack(piece, self._inner.feed(piece)) for piece in self._decoder.feed(data))
        except CodingError as error:
            raise unreachable(None, f"its reply {error}") from None

    def end(self) -> bytes:
        try:
            self._decoder.end()
        except CodingError as error:
            raise unreachable(None, f"its reply {error}") from None
        return self._pack(b"", self._inner.end()) + self._encoder.end()

    def _pack(self, taken: bytes, given: bytes) -> bytes:
        if self._owed is not None:
            owed = self._owed + taken
            self._owed = owed[len(given) :] if owed.startswith(given) else None
        return self._encoder.feed(given) if given else b""


class GrpcMessages:
    """Lets go of held-back bytes where a message ends: the client may have to answer before more comes."""

    def __init__(self, inner: Filter) -> None:
        self._inner = inner
        self._prefix = b""
        self._left = 0

    def feed(self, data: bytes) -> bytes:
        output, at = [], 0
        while at < len(data):
            piece = data[at : at + (self._left or 5 - len(self._prefix))]
            at += len(piece)
            if self._left:
                self._left -= len(piece)
                output += [self._inner.feed(piece), b"" if self._left else self._inner.end()]
                continue
            self._prefix += piece
            if len(self._prefix) == 5:
                if self._prefix[0] & 1:
                    raise unreachable(None, "it compressed a gRPC message, which can't be inspected")
                output.append(self._prefix)
                self._left, self._prefix = int.from_bytes(self._prefix[1:]), b""
        return b"".join(output)

    def end(self) -> bytes:
        return self._inner.end() + self._prefix


class WebSocketFrames:
    """Scrubs a server's frames as they arrive, with no message ever held whole."""

    def __init__(self, scrubber: Scrubber) -> None:
        self._scrubber = scrubber
        self._text = StreamScrubber(scrubber)
        self._binary = StreamScrubber(scrubber, same_length=True)
        self._reader = FrameProtocol(client=True, extensions=[])
        self._writer = FrameProtocol(client=False, extensions=[])

    def feed(self, data: bytes) -> bytes:
        self._reader.receive_bytes(data)
        try:
            frames = list(self._reader.received_frames())
        except ParseFailed:
            raise unreachable(None, "it sent a malformed WebSocket frame") from None
        return b"".join(self._frame(f.opcode, f.payload, f.message_finished) for f in frames)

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
