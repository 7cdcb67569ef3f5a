"""The bytes of a text file, brought to UTF-8 with one kind of line end."""

import codecs
import re

from capjax.errors import InputError, warn
from capjax.remedies import setting

_MARKS = (  # UTF-32 comes first, as one of its marks begins with one of UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{number}" for number in range(1250, 1259)),
    *("cp874", "cp932", "cp949", "gb18030", "big5", "euc_jp", "koi8_r"),
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_GLIMPSE = 1 << 16


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """Decode by `encoding`, else by what the file marks, else by a guess that is reported."""
    encoding = encoding or _marked(content)
    if encoding is not None:
        content = _decoded(content, encoding).encode()
    elif re.search(rb"[\x01-\x06]", content[:_GLIMPSE]):
        raise InputError(
            "The file is not text, nor in a format that its name tells. Save it as CSV, or give "
            "it the right extension: .xlsx, .parquet, .rda, .rds, .dta or .sav."
        )
    elif not content.isascii():
        content = _guessed(content).encode()
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").removesuffix(b"\x1a")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:_GLIMPSE]  # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise InputError(f'Unknown encoding {encoding!r}. Name one such as "cp1252".') from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line:,} is not valid {encoding}. Name the file's encoding with "
            f"{setting('encoding')}."
        ) from error


def _guessed(content: bytes) -> str:
    text = content.decode(errors="surrogateescape")
    first = _ESCAPED_BYTE.search(text)
    if first is None:
        return text
    at = first.start()
    sample = text[max(0, at - _GLIMPSE) : at + _GLIMPSE]
    invalid = len(_ESCAPED_BYTE.findall(sample))
    line = text.count("\n", 0, at) + 1
    # Few letters of a code page are valid UTF-8 by chance, so this is UTF-8 with stray bytes.
    encoding = "cp1252"
    if sum(not c.isascii() for c in sample) < 2 * invalid:
        encoding = _code_page(content)
        text = ""
    if encoding != "cp1252":
        text = content.decode(encoding)
    else:
        text = _ESCAPED_BYTE.sub(_western, text or content.decode("ascii", "surrogateescape"))
    shown = text.split("\n", line)[line - 1][:60]
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which makes line {line:,} {shown!r}. "
        f"If that is wrong, name the encoding with {setting('encoding')}."
    )
    return text


def _western(match: re.Match[str]) -> str:
    byte = match[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _code_page(content: bytes) -> str:
    """cp1252 if the odd bytes are accents within Latin words, else the likeliest code page."""
    from charset_normalizer import from_bytes

    start = max(0, re.search(rb"[\x80-\xff]|\Z", content).start() - 100)  # type: ignore[union-attr]
    cells = re.split(rb"[\r\n,;\t]", content[start : start + 16 * _GLIMPSE])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs):
        return "cp1252"
    for match in from_bytes(sample, cp_isolation=list(_CODE_PAGES)):
        try:
            content.decode(match.encoding)
        except UnicodeDecodeError:
            continue
        return match.encoding
    return "cp1252"
