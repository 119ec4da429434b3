"""Text in any encoding and with any line ends, to UTF-8 that the parser can take."""

import codecs
import re

from msmjax._base.errors import DataError, DataWarning, warn
from msmjax._data.files.scan import has_lone_return
from msmjax._data.files.support import no_effect
from msmjax._data.options import ReadingOptions, spelled

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
OTHER_PAGES = (
    f"Name the file's code page, as in {spelled('encoding', 'cp1252')} for Western Europe, "
    "cp1250 for Central Europe, cp1251 for Cyrillic or mac-roman, or save it as UTF-8."
)


def as_utf8(data: bytes, options: ReadingOptions) -> bytes:
    if (marked := _marked(data)) and not _is_form_of(options.encoding or marked, marked):
        no_effect(options, "encoding", f"the file's first bytes say that it is {marked.upper()}")
    encoding = marked or options.encoding or _unmarked_utf16(data)
    if encoding or not data.isascii():
        text = _decoded(data, encoding) if encoding else _utf8_or_western(data)
        plain = text.replace("\ufeff", "").encode(errors="replace")
        data = data if plain == data else plain
    if has_lone_return(data) and not _quotes_its_returns(data):
        data = re.sub(rb"\r{1,2}\n|\r", b"\n", data)
    # Old Windows programs end a file with Ctrl-Z.
    if data.endswith((b"\x1a", b"\0", b"\r", b"\x1a\n", b"\x1a\r\n", b"\n\n", b"\n\r\n")):
        data = data.rstrip(b"\r\n\x1a\0")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise DataError(
            f"The file is not text (line {line} has a zero byte), nor xlsx, Parquet, Arrow, .dta, "
            ".sav, .sas7bdat, .xpt, .rds or .rda. Save it as one of these, or as CSV."
        )
    return data


def _marked(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _is_form_of(encoding: str, family: str) -> bool:
    try:
        return codecs.lookup(encoding).name.startswith(family)
    except LookupError:
        return False


def _quotes_its_returns(data: bytes) -> bool:
    """Whether every lone carriage return is part of a quoted cell, and so ends no line."""
    outside = re.sub(rb'(?<![^,;\t| \n])"[^"]*(?:""[^"]*)*"(?![^,;\t| \r\n])', b"-", data)
    return not has_lone_return(outside)


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and commas leave every other byte zero."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. {OTHER_PAGES}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"Line {line} is not valid {encoding} text. {OTHER_PAGES}") from None


def _utf8_or_western(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        at = error.start
    if b"\0" in data:
        return data.decode("latin-1")
    if not data.decode(errors="ignore").isascii() and re.search(rb"\xc3[\xa0-\xbc]", data):
        # One label would be read as two.
        line = data.count(b"\n", 0, at) + 1
        raise DataError(
            f"The file mixes UTF-8 with another encoding, in line {line}. {OTHER_PAGES}"
        )
    text = _decoded(data, "cp1252")
    # Numbers are the same in every code page, so only the look of labels is at stake.
    word = re.split(r"[,;\t\n\r\"]", text[max(at - 15, 0) : at])[-1]
    word += re.split(r"[,;\t\n\r\"]", text[at : at + 15])[0]
    warn(
        f"The file is not UTF-8, and was read as Western European text, with labels such as "
        f"{word!r}. {OTHER_PAGES}",
        DataWarning,
    )
    return text
