"""Files, plain or packed, as blocks of whole UTF-8 lines that end in a line feed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hushmeter.errors import InputError

BLOCK_BYTES = 4 << 20
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_TABLE_NAME = re.compile(r"(?!readme|licen[cs]e|\.)[^/]*\.(csv|tsv|txt|dat)(\.gz)?", re.IGNORECASE)
_WORKBOOK = "is a spreadsheet workbook; save it as CSV"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, so that one stray byte changes no other name."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("hushmeter-cp1252", _as_windows_1252)


@dataclass
class Source:
    """One table's bytes: a file, or a member of a zip archive."""

    path: Path
    size: int
    encoding: str | None
    member: str | None = None
    # A pipe can be read only once, so its bytes are kept.
    piped: bytes | None = None
    guessed_encoding: bool = False

    @property
    def name(self) -> str:
        """What messages call it."""
        return f"{self.path}:{self.member}" if self.member else str(self.path)

    @property
    def stem(self) -> str:
        """Its name without folders or extensions."""
        name = PurePosixPath(self.member or self.path.name).name
        return PurePosixPath(re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)).stem

    def blocks(
        self, size: int = BLOCK_BYTES, advance: Callable[[int], None] = lambda _: None
    ) -> Iterator[bytes]:
        """Blocks of about `size` bytes. `advance` is told how much of `self.size` each took."""
        # A block is held back until the next, so that a last line with no end can join it.
        held = rest = b""
        for data in self._utf8(size, advance):
            data = rest + data
            # A final CR may be half of a CRLF.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
            if b'"' in data and data.count(b'"', 0, end) % 2 and len(data) < 3 * size:
                end = _before_open_quote(data, end)
            rest = data[end:]
            if end:
                if held:
                    yield self._clean(held)
                held = data[:end]
        if rest := rest.rstrip(b"\x1a\0"):
            held += rest + b"\n"
        if held:
            yield self._clean(held)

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

    def _utf8(self, size: int, advance: Callable[[int], None]) -> Iterator[bytes]:
        decoder = None
        for index, data in enumerate(self._unpacked(size, advance)):
            if index == 0:
                self.encoding = _marked_encoding(data) or self.encoding
                if self.encoding and codecs.lookup(self.encoding).name != "utf-8":
                    decoder = codecs.getincrementaldecoder(self.encoding)()
                elif data.startswith(b"\xd0\xcf\x11\xe0"):
                    raise InputError(_WORKBOOK)
                elif b"\0" in data[:512].rstrip(b"\0"):
                    raise InputError("is not text; give CSV, plain or in gzip, bzip2, xz or zip")
            try:
                yield decoder.decode(data).encode() if decoder else data
            except UnicodeError:
                raise InputError(f"is not all {self.encoding}; set --encoding") from None

    def _unpacked(self, size: int, advance: Callable[[int], None]) -> Iterator[bytes]:
        try:
            with ExitStack() as stack:
                raw = stack.enter_context(_open(self.path, self.piped))
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(raw))
                    raw = stack.enter_context(archive.open(self.member))
                magic, stream, done = raw.read(8), raw, 0
                raw.seek(0)
                for mark, unpack in _UNPACKERS.items():
                    if magic.startswith(mark):
                        stream = stack.enter_context(unpack(raw))
                while data := stream.read(size):
                    yield data
                    advance(raw.tell() - done)
                    done = raw.tell()
        except _DAMAGE as error:
            raise InputError(f"cannot be read to its end: {error}") from None


def find_sources(
    paths: Sequence[Path], encoding: str | None, note: Callable[[str], None]
) -> list[Source]:
    """The tables in `paths`, in order. A path given twice counts once."""
    sources = []
    for path in {path.absolute(): path for path in paths}.values():
        try:
            if path.is_dir():
                raise InputError(f"{path} is a folder; name its files, as in {path}/*.csv")
            piped = None if path.is_file() else path.read_bytes()
            with _open(path, piped) as raw:
                if raw.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
                    sources.append(Source(path, raw.seek(0, io.SEEK_END), encoding, None, piped))
                    continue
                members = _tables_in(path, zipfile.ZipFile(raw), note)
        except (OSError, zipfile.BadZipFile) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {path}: {cause}") from None
        sources += [Source(path, m.file_size, encoding, m.filename, piped) for m in members]
    return sources


def _open(path: Path, piped: bytes | None) -> IO[bytes]:
    return path.open("rb") if piped is None else io.BytesIO(piped)


def _tables_in(
    path: Path, archive: zipfile.ZipFile, note: Callable[[str], None]
) -> list[zipfile.ZipInfo]:
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(f"{path} {_WORKBOOK}")
    tables = []
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        name = PurePosixPath(member.filename).name
        if _TABLE_NAME.fullmatch(name):
            tables.append(member)
        elif not member.is_dir() and not name.startswith("."):
            note(f"{path}: left out {member.filename}, which is not a table")
    if not tables:
        raise InputError(f"{path} holds no .csv, .tsv, .txt or .dat file")
    return tables


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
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
