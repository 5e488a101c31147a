"""Files, plain or packed, as blocks of whole UTF-8 lines that end in a line feed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from producers.files.limits import MB, ReadLimits

Item = TypeVar("Item")
BLOCK_BYTES = 4 << 20
# Told how many bytes of a file were read, for a progress bar.
Advance = Callable[[int], None]
# Whole lines, after the number of each.
NumberedLines = tuple[NDArray[np.int64], bytes]

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, so that one stray byte changes no other name."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("hushmeter-cp1252", _as_windows_1252)


class NoReadingsError(InputError):
    """A table that holds no electricity readings. One part of a larger file may be left out."""


@dataclass
class Source:
    """A file, a member of a zip archive, or a sheet of a workbook."""

    path: Path
    size: int
    encoding: str | None
    limits: ReadLimits
    member: zipfile.ZipInfo | None = None
    # A pipe can be read only once, so its bytes are kept.
    piped: bytes | None = field(default=None, repr=False)
    format: str = "text"
    sheet: str | None = None
    # For a table in another format: its rows as CSV, and the number of the first line of that.
    as_csv: Callable[[], Iterator[bytes]] | None = None
    first_line: int = 1
    guessed_encoding: bool = False

    @property
    def name(self) -> str:
        """What messages call it."""
        parts = (str(self.path), self.member.filename if self.member else None, self.sheet)
        return ":".join(filter(None, parts))

    @property
    def file(self) -> tuple[Path, zipfile.ZipInfo | None]:
        """What the sheets of one workbook have in common."""
        return self.path, self.member

    @property
    def stem(self) -> str:
        """Its file's name without folders or extensions."""
        name = PurePosixPath(self.member.filename if self.member else self.path.name).name
        return PurePosixPath(re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)).stem

    def open(self) -> IO[bytes]:
        """The file as it is stored."""
        return self.path.open("rb") if self.piped is None else io.BytesIO(self.piped)

    def blocks(self, size: int = 0, advance: Advance = lambda _: None) -> Iterator[NumberedLines]:
        """Its lines, about `size` bytes at a time."""
        line = self.first_line
        size = min(size or BLOCK_BYTES, self.limits.max_line_mb * MB)
        for block in map(self._clean, self._whole_lines(size, advance)):
            count = np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))
            yield np.arange(line, line + count), block
            line += int(count)

    def _whole_lines(self, size: int, advance: Advance) -> Iterator[bytes]:
        # A block is held back until the next, so that a last line with no end can join it.
        held = rest = b""
        for data in self.as_csv() if self.as_csv else self._utf8(size, advance):
            first_end = re.match(rb"[^\r\n]*", data)
            self.limits.check_line(len(rest) + (first_end.end() if first_end else 0))
            data = rest + data
            # A final CR may be half of a CRLF.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
            if b'"' in data and data.count(b'"', 0, end) % 2 and len(data) < 3 * size:
                end = _before_open_quote(data, end)
            rest = data[end:]
            if end:
                if held:
                    yield held
                held = data[:end]
        if rest := rest.rstrip(b"\x1a\0"):
            held += rest + b"\n"
        if held:
            yield held

    def _clean(self, block: bytes) -> bytes:
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError:
            if self.encoding:
                raise InputError(f"is not all {self.encoding}; set --encoding") from None
            self.guessed_encoding = True
            block = block.decode(errors="hushmeter-cp1252").encode()
        # Files that were joined end to end have marks in the middle too.
        return block.replace(codecs.BOM_UTF8, b"")

    def _utf8(self, size: int, advance: Advance) -> Iterator[bytes]:
        decoder = None
        for index, data in enumerate(self.unpacked(size, advance)):
            if index == 0:
                self.encoding = marked_encoding(data) or self.encoding
                if self.encoding and codecs.lookup(self.encoding).name != "utf-8":
                    decoder = codecs.getincrementaldecoder(self.encoding)()
                elif b"\0" in data[:512].rstrip(b"\0"):
                    raise InputError(
                        "is not text, xlsx or Parquet, nor packed by gzip, bzip2, xz or zip; "
                        "unpack it, or save it as CSV"
                    )
            try:
                yield decoder.decode(data).encode() if decoder else data
            except UnicodeError:
                raise InputError(f"is not all {self.encoding}; set --encoding") from None

    def unpacked(
        self, size: int = BLOCK_BYTES, advance: Advance = lambda _: None
    ) -> Iterator[bytes]:
        """Its bytes once unpacked, `size` at a time."""
        try:
            with ExitStack() as stack:
                raw = stack.enter_context(self.open())
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(raw))
                    raw = stack.enter_context(archive.open(self.member.filename))
                magic, stream, done, unpacked = raw.read(8), raw, 0, 0
                raw.seek(0)
                for mark, unpack in _UNPACKERS.items():
                    if re.match(mark, magic):
                        stream = stack.enter_context(unpack(raw))
                while data := stream.read(size):
                    unpacked += len(data)
                    if stream is not raw:
                        # Against the part read so far, so that a bomb is refused early.
                        stored = self.member.compress_size if self.member else self.size
                        self.limits.check_unpacked(unpacked, min(raw.tell(), stored))
                    yield data
                    advance(raw.tell() - done)
                    done = raw.tell()
        except _DAMAGE as error:
            raise InputError(f"cannot be read to its end: {error}") from None


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes show, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows itself by a zero in every other byte.
    for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[zeros:64:2].count(0) > 12 and 0 not in head[others:64:2]:
            return encoding
    return None


def _before_open_quote(data: bytes, end: int) -> int:
    """The last line end before `end` that is outside quotes; `end` if none is near."""
    cut = end
    for _ in range(100):
        cut = data.rfind(b"\n", 0, max(cut - 1, 0)) + 1
        if data.count(b'"', cut, end) % 2:
            return cut
    return end


def split_lines(block: bytes) -> pl.Series:
    """The lines of `block`. The CSV parser, with no separator to find, is the fastest way."""
    frame = pl.read_csv(
        b"line\n" + block,
        separator="\x1f",
        quote_char=None,
        infer_schema=False,
        truncate_ragged_lines=True,
    )
    return frame.to_series().fill_null("")


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, none of them None, each made in a thread while the one before it is used."""
    # Polars lets go of Python's lock, so both cores work.
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item
