"""From a file's bytes to text or a frame: unpack and decode them, or say how to convert them."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import BadZipFile, ZipFile

import pandas as pd
import pyarrow as pa

from pointgap.observations.errors import DataError, first_few, unknown
from pointgap.observations.limits import MOST_BYTES, MOST_COLUMNS, MOST_EVENTS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 20_000


def contents_of(path: Path) -> bytes:
    """Return a file's bytes, unless there are too many or they are plainly not a table."""
    try:
        with path.open("rb") as file:
            size, blocks = path.stat().st_size, list[bytes]()
            if size <= MOST_BYTES and file.peek().startswith(bytes(8)):
                raise _not_text(path)
            # A pipe does not state its size.
            while size <= MOST_BYTES and (block := file.read(1 << 20 if blocks else size + 1)):
                blocks.append(block)
                size = sum(map(len, blocks))
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    if size > MOST_BYTES:
        raise DataError(f"{path} is larger than the limit of {MOST_BYTES / 1e9:g} GB. Split it.")
    return b"".join(blocks)


def _not_text(path: Path) -> DataError:
    return DataError(f"{path} is not a text file, an xlsx workbook or Parquet. Save it as CSV.")


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero for every other byte.
    even, odd = (raw[first:_SAMPLE:2].count(0) for first in (0, 1))
    if max(even, odd) > min(len(raw), _SAMPLE) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(raw: bytes) -> str:
    """Accents scattered among ASCII letters are Western. Whole foreign words can be recognised."""
    if re.search(rb"[\x80-\xff]{4}", raw[:_SAMPLE]):
        from charset_normalizer import from_bytes

        if best := from_bytes(raw[:_SAMPLE].rpartition(b"\n")[0] or raw).best():
            return raw.decode(best.encoding, "replace")
    return raw.decode("cp1252", "replace")


def decoded(raw: bytes, encoding: str | None, path: Path) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its code page had to be guessed."""
    known, is_guessed = encoding or _evident_encoding(raw), False
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise DataError(
            f"Unknown encoding {encoding!r}. Give one such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if known:
            raise DataError(
                f"{path} is not {known} text at byte {error.start}. Check encoding=, or whether "
                "it is cut off."
            ) from None
        text, is_guessed = _legacy(raw), True
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise _not_text(path)
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return text, is_guessed


ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".xlsx", ".parquet")
_FOREIGN = {
    "JSON": (
        (".json", ".geojson", ".jsonl", ".ndjson"),
        rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])',
        "In Python, pandas.read_json(path).to_csv('table.csv', index=False) does that; nested "
        "records need pandas.json_normalize",
    ),
    "an R data file": (
        (".rds", ".rda", ".rdata"),
        rb"RD[XA][23]\n|X\n\x00\x00\x00",
        "In R, write.csv(readRDS(path), 'table.csv') does that; an .RData file needs load(path)",
    ),
}


def _too_large(path: Path) -> DataError:
    return DataError(f"{path} unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB. Split it.")


def _within_limit(stream: Any, path: Path) -> bytes:
    """An archive's own word on its size counts for nothing."""
    blocks, size = [], 0
    with stream:
        while block := stream.read(1 << 24):
            if (size := size + len(block)) > MOST_BYTES:
                raise _too_large(path)
            blocks.append(block)
    return b"".join(blocks)


def _member(archive: ZipFile, wanted: str | None, path: Path) -> str:
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    if wanted is not None:
        found = [name for name in names if wanted in (name, PurePosixPath(name).name)]
        if not found and len(names) != 1:
            raise unknown(f"file in {path},", wanted, names)
        return (found or names)[0]
    tables = [
        n for n in names if n.lower().endswith(_TABLES) and "readme" not in n.lower()
    ] or names
    if len(tables) != 1:
        listed = first_few(tables, 20)
        raise DataError(f"{path} holds {len(tables)} files: {listed}. Name one with sheet=.")
    return tables[0]


def unpacked(raw: bytes, path: Path, member: str | None) -> bytes:
    """Return the one table inside gzip, bzip2, xz or zip; a workbook or a plain file as it is."""
    name = path.name
    try:
        if opener := next((each for mark, each in _STREAMS.items() if re.match(mark, raw)), None):
            name, raw = name.removesuffix(".gz"), _within_limit(opener(io.BytesIO(raw)), path)
        elif raw.startswith(ZIP) and path.suffix.lower() not in (".xlsx", ".xlsm", ".ods"):
            with ZipFile(io.BytesIO(raw)) as archive:
                if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    name = _member(archive, member, path)
                    raw = _within_limit(archive.open(name), path)
    except (BadZipFile, EOFError, OSError, RuntimeError, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"{path} is damaged, cut off or locked, and cannot be unpacked.") from error
    for kind, (suffixes, mark, remedy) in _FOREIGN.items():
        if name.lower().endswith(suffixes) or re.match(mark, raw[:1000]):
            raise DataError(f"{path} is {kind}, which is not read. Convert it to CSV. {remedy}.")
    return raw


def frame_of_parquet(raw: bytes, path: Path) -> pd.DataFrame:
    """Return the table, a batch at a time, since a small file may hold a vast one."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(raw))
        rows, columns, batches, size = file.metadata.num_rows, file.metadata.num_columns, [], 0
        if rows > MOST_EVENTS or columns > MOST_COLUMNS:
            raise DataError(
                f"{path} has {rows:,} rows and {columns:,} columns, past the limit of "
                f"{MOST_EVENTS:,} or of {MOST_COLUMNS:,}. Split it."
            )
        for batch in file.iter_batches(2048):
            if (size := size + max(batch.nbytes, batch.num_rows * columns)) > MOST_BYTES:
                raise _too_large(path)
            batches.append(batch)
        if not batches:
            raise DataError(f"{path} has no rows of data.")
        return pa.Table.from_batches(batches, file.schema_arrow).to_pandas()
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged or cut off, and cannot be read as Parquet.") from error
