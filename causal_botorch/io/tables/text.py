"""Turn a file into text, whatever program saved it."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from ...atomic import PathLike, as_path
from ...errors import InputError
from ..names import key
from ..notes import warn
from . import foreign

MAX_TABLE_BYTES = 2**30
ZIP, HDF5, _GZIP, _OLE = b"PK\x03\x04", b"\x89HDF", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put the file's name before every complaint about it."""
    as_path(path)
    try:
        yield
    except InputError as error:
        place = str(error).startswith(("row ", "line ", "column ", "cell "))
        raise InputError(f"{path}{',' if place else ':'} {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None


def signature(path: PathLike) -> bytes:
    """Return the four bytes that tell binary formats apart. A pipe can be read only once, so it has none."""
    if as_path(path).is_fifo():
        return b""
    with as_path(path).open("rb") as file:
        return file.read(4)


def read_text(path: PathLike, encoding: str | None, limit: int, hints: set[str]) -> tuple[str, str]:
    """Return the text of a file, which may be gzipped, and its encoding. `hints` are names in it."""
    too_large = InputError(f"the file is larger than the limit of {limit / 2**20:g} MiB.")
    if as_path(path).stat().st_size > limit:
        raise too_large
    data = bytearray()
    with (gzip.open if signature(path)[:2] == _GZIP else open)(as_path(path), "rb") as file:
        while block := file.read(2**20):
            data += block
            if len(data) > limit:
                raise too_large
    if data.startswith(_OLE):
        raise InputError("this is an old .xls file, or has a password. Save it as .xlsx or .csv.")
    foreign.refuse_binary(data)
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"the text is not valid {encoding}: {error}.") from None
        encoding = _code_page(bytes(data), path, hints)
        text = data.decode(encoding)
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", text[:4000])) > 4 + len(text[:4000]) // 50:
        raise InputError("this is not a text file.")
    text = text.replace("\ufeff", "").replace("\x00", "")
    if text.startswith("```"):  # Copied from Markdown. The line stays, to keep the row numbers.
        text = re.sub(r"\A```\w*", "", text).rstrip().removesuffix("```")
    if not text or text.isspace():
        raise InputError("the file is empty.")
    return text, encoding or "utf-8"


def _marked_encoding(data: bytearray) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", data[:200])
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None


def _code_page(data: bytes, path: PathLike, hints: set[str]) -> str:
    """Nothing marks a code page. Take one that spells expected names or Western words, and else warn."""
    from charset_normalizer import from_bytes

    sample = b"\n".join([line[:2000] for line in data.splitlines() if not line.isascii()][:200])
    usable = [page for page in _CODE_PAGES if "\ufffd" not in data.decode(page, "replace")]
    telling = [name for name in hints if not name.isascii()][:200]
    texts = {page: key(sample.decode(page, "replace")) for page in usable}
    spelled = {page: sum(name in text for name in telling) for page, text in texts.items()}
    if any(spelled.values()):
        return max(spelled, key=spelled.__getitem__)
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd"):
        number = data.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"line {number}: a letter is in another encoding than the rest. Type it again.")
    if "cp1252" in usable and not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    for guess in from_bytes(sample, cp_isolation=_CODE_PAGES[1:]):
        if guess.encoding in usable:
            word = re.search(r"[^\x00-\x7f]{1,20}", sample.decode(guess.encoding, "replace"))
            warn(
                f"{path} is not UTF-8. It was read as {guess.encoding}, which gives {word and word[0]!r}. "
                "If that is wrong, save it as UTF-8 or give its encoding."
            )
            return guess.encoding
    raise InputError("the text is not UTF-8, and its encoding is unclear. Save it as UTF-8.")


def lines(text: str) -> Iterator[str]:
    """Yield the lines with their ends. Unlike `str.splitlines`, only CR and LF end one."""
    return (match[0] for match in re.finditer(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text))
