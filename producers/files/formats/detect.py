"""What each path holds, told by its first bytes and not by its name."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from hushmeter.errors import InputError
from producers.files.formats.source import BLOCK_BYTES, Source, marked_encoding
from producers.files.formats.tabular import from_json_lines, from_parquet
from producers.files.formats.workbook import sheets
from producers.files.options import ReadOptions
from producers.files.report import Report, about

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
# The members of an archive that are read: the first kind that it has.
_MEMBER_NAMES = (
    r".*\.(csv|tsv|txt|dat)(\.gz)?",
    r".*\.(xml|xlsx|parquet|jsonl|ndjson)",
    r"nem12.*",
)
NEM12, GREEN_BUTTON = "NEM12", "Green Button"
# Customers' downloads often have no 100 record.
_NEM12_BEGINNING = re.compile(
    r'(?im)^[ "]*(?:100\W+NEM1[23]\b|200"?[,;\t].*[\r\n]+"?300"?[,;\t] ?"?20\d{6}\b)'
)
_OTHER_WORKBOOK = "is a workbook of a kind that is not read; save it as xlsx or CSV"


def find_sources(paths: Sequence[Path], options: ReadOptions, report: Report) -> list[Source]:
    """The sources in `paths`, in order. A path given twice counts once."""
    sources: list[Source] = []
    for path in {path.absolute(): path for path in paths}.values():
        if path.is_dir():
            raise InputError(f"{path} is a folder; name its files, as in {path}/*.csv")
        try:
            with about(str(path)):
                piped = None if path.is_file() else _read_pipe(path, options)
                size = path.stat().st_size if piped is None else len(piped)
                file = Source(path, size, options.encoding, options.limits, piped=piped)
                members = _members(file, report)
            for source in members:
                with about(source.name):
                    sources += _by_format(source, report)
        except (OSError, zipfile.BadZipFile) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {path}: {cause}") from None
    return sources


def _read_pipe(path: Path, options: ReadOptions) -> bytes:
    held = io.BytesIO()
    with path.open("rb") as pipe:
        while data := pipe.read(BLOCK_BYTES):
            held.write(data)
            options.limits.check_piped(held.tell())
    return held.getvalue()


def _members(file: Source, report: Report) -> list[Source]:
    """The members of an archive that may hold readings; or `file` itself, if it is no archive."""
    with file.open() as raw:
        if raw.read(4) not in _ZIP:
            return [file]
        members = sorted(zipfile.ZipFile(raw).infolist(), key=lambda member: member.filename)
    if {"[Content_Types].xml", "mimetype"} & {member.filename for member in members}:
        return [file]
    file.limits.check_unpacked(sum(member.file_size for member in members), file.size)
    names = {m: PurePosixPath(m.filename).name.lower() for m in members if not m.is_dir()}
    names = {member: name for member, name in names.items() if not name.startswith(".")}
    for form in _MEMBER_NAMES:
        wanted = [m for m in names if re.fullmatch(f"(?!readme|licen[cs]e){form}", names[m])]
        if wanted:
            break
    else:
        raise InputError("holds no file named like a table, such as .csv or .xml; unpack it")
    for member in names:
        if member not in wanted:
            report.note(f"{file.path}: left out {member.filename}; unpack it to have it read")
    return [replace(file, size=member.file_size, member=member) for member in wanted]


def _by_format(source: Source, report: Report) -> Iterator[Source]:
    head = next(source.unpacked(4096), b"")
    text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff \t\r\n")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(_OTHER_WORKBOOK)
    if head.startswith(_ZIP):
        data = b"".join(source.unpacked())
        if "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(data)).namelist():
            raise InputError(_OTHER_WORKBOOK)
        yield from sheets(source, data)
    elif head.startswith(b"PAR1"):
        yield from_parquet(source, report)
    elif text.startswith("{"):
        yield from_json_lines(source, report)
    elif re.match(r"\[\s*[\[{]", text):
        raise InputError("is one JSON array; write a record to a line, as jq -c '.[]' does")
    elif text.startswith("<"):
        yield replace(source, format=GREEN_BUTTON)
    else:
        yield replace(source, format=NEM12) if _NEM12_BEGINNING.search(text) else source
