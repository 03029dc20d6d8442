"""The bytes of a text file, in whatever encoding, as UTF-8 with plain line ends."""

import codecs
import re
from itertools import islice

from bayes_gform.cohort.reading.request import Request, setting
from bayes_gform.errors import DataError

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_ESCAPED_AS_WESTERN = {0xDC00 + code: bytes([code]).decode(_WESTERN, "ignore") or chr(code) for code in range(128, 256)}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 850, 866, 874, 932, 949, 950)] + ["gb18030", "mac_roman"]


def to_utf8(content: bytes, request: Request) -> bytes:
    encoding = request.options.encoding or _evident_encoding(content, request)
    if encoding is not None or not (content.isascii() or b"\0" in content or _decodes(content, "utf-8")):
        try:
            content = (content.decode(encoding) if encoding else _from_code_page(content, request)).encode()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"Line {line} of {request.source} is not valid {encoding or 'text'}. Save the file as UTF-8, or "
                + setting('encoding = "NAME"')
                + "."
            ) from None
    # DOS programs end a file with Ctrl-Z, and Python's csv module on Windows can end a line with two returns.
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:
        raise DataError(
            f"The file {request.source} is damaged, or not in a known format. Save the cohort as CSV, Excel, Parquet, "
            "Stata, SAS, SPSS or R data."
        )
    return content


def _evident_encoding(content: bytes, request: Request) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    for encoding, high, low in [("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])]:
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            request.note(f"Read the text as {encoding} (key: encoding).")
            return encoding
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _from_code_page(content: bytes, request: Request) -> str:
    foreign = islice(
        (line for line in content.splitlines() if not line.isascii() and not _decodes(line, "utf-8")), 5000
    )
    cells = dict.fromkeys(cell for line in foreign for cell in re.split(rb'[,;\t"]', line))
    words = [cell for cell in cells if not _decodes(cell, "utf-8")]
    encoding = _likeliest_code_page(b" ".join(words[:500]))
    example = words[0].decode(encoding, errors="replace").strip()[:40]
    request.note(f"The file is not UTF-8. Read it as {encoding}, which gives '{example}' (key: encoding).")
    if encoding != _WESTERN:
        return content.decode(encoding)
    # Files that were joined or edited can mix the two encodings, and one label must not become two.
    return content.decode("utf-8", errors="surrogateescape").translate(_ESCAPED_AS_WESTERN)


def _likeliest_code_page(sample: bytes) -> str:
    """Detection is unsure on a few short labels, so the Western page wins whenever it gives Western-looking words."""
    if _decodes(sample, _WESTERN):
        odd = r"[^\x00-\x7f]{4}|[^\W\d][ƒ„†‡ˆ‰‹›˜¡¢£¤¥¦§¨©«¬¯±³¶¸¹»¼½¾¿×÷‚][^\W\d]|[a-z][À-ÞŠŒŽŸ]"  # noqa: RUF001
        if not re.search(odd, sample.decode(_WESTERN)):
            return _WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else _WESTERN
