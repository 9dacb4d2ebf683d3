"""Lines of text from a file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import io
import itertools
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Protocol

BOM = "\ufeff"

_BLOCK_BYTES = 1 << 18
_ENCODINGS = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


_DECOMPRESSORS: dict[bytes, Callable[[], _Decompressor]] = {
    b"\x1f\x8b": lambda: zlib.decompressobj(zlib.MAX_WBITS | 16),  # 16 selects gzip framing.
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ": lzma.LZMADecompressor,
}


def decompress(file: io.BufferedReader) -> Iterator[bytes]:
    """Yields the file's content in blocks."""
    head = file.peek()
    blocks = iter(lambda: file.read(_BLOCK_BYTES), b"")
    new_stream = next((new for key, new in _DECOMPRESSORS.items() if head.startswith(key)), None)
    if new_stream is None:
        yield from blocks
        return
    # bz2.open and lzma.open would silently drop a damaged stream that follows a sound one.
    stream = new_stream()
    for block in blocks:
        # Zeros may pad the end of a stream.
        while block := (block.lstrip(b"\0") if stream.eof else block):
            if stream.eof:
                stream = new_stream()
            try:
                yield from _expand(stream, block)
            except (OSError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the archive is corrupt at or after this line: {error}") from None
            block = stream.unused_data
    if not stream.eof:
        raise ValueError("the archive is truncated")


def _expand(stream: _Decompressor, block: bytes) -> Iterator[bytes]:
    """A piece at a time, since one block can hold gigabytes."""
    while not stream.eof and (piece := stream.decompress(block, _BLOCK_BYTES)):
        yield piece
        block = getattr(stream, "unconsumed_tail", b"")  # Only zlib hands its input back.


def decode_lines(
    blocks: Iterator[bytes], errors: str = "replace", longest: int | None = None
) -> Iterator[str]:
    """Yields lines of text as a file does, with LF for each line end, be it LF, CRLF or CR."""
    head = next(filter(None, blocks), b"")
    characters = codecs.getincrementaldecoder(_detect_encoding(head))(errors)
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    rest = ""
    for block in itertools.chain([head], blocks):
        *lines, rest = (rest + decoder.decode(block)).split("\n")
        if longest is not None and len(lines[0] if lines else rest) > longest:
            raise ValueError(f"a line is longer than the limit of {longest:,} characters")
        yield from (line + "\n" for line in lines)
    yield from io.StringIO(rest + decoder.decode(b"", final=True))


def _detect_encoding(head: bytes) -> str:
    """That of the byte-order mark or, without one, that which finds the most ASCII."""

    def plain_characters(encoding: str) -> int:
        found = head[:4096].decode(encoding, errors="replace").encode("ascii", errors="ignore")
        return len(found) - 2 * found.count(0)

    marked = (encoding for encoding in _ENCODINGS if head.startswith(BOM.encode(encoding)))
    return next(marked, None) or max(_ENCODINGS, key=plain_characters)
