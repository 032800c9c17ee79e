"""From a file's bytes to its text."""

import codecs
import re
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
PAGES = [f"cp{number}" for number in (*range(1250, 1258), 932, 936, 949, 950)]
# The letters past ASCII of the languages that each Latin code page serves. Western comes first.
ALPHABETS = {
    "cp1252": ("àâæçéèêëîïôœùûüÿ", "äöüßé", "åäöé", "æøåé", "áéíñóúü",
               "àèéìòù", "áâãàçéêíóôõú", "áðéíóúýþæö", "äöõüšž", "àçéèíïóòúü"),
    "cp1250": ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("çğıöşüâ",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
}  # fmt: skip


def _latin_page(letters: bytes) -> str:
    """The page in which the accents are those of one language; in doubt, the Western one."""
    accents = bytes({byte for byte in letters if byte > 127})
    for page, alphabets in ALPHABETS.items():
        found = set(accents.decode(page, "replace").replace("İ", "i").lower()) - set("i°µ²³´’–—")  # noqa: RUF001
        if any(found <= set(alphabet) for alphabet in alphabets):
            return page
    return "cp1252"


def _decoded(raw: bytes, page: str) -> str | None:
    try:
        return raw.decode(page)
    except UnicodeDecodeError:
        return None


def _is_japanese(raw: bytes) -> bool:
    """Whether cp932 gives kana and everyday kanji, and not a letter within a Latin word.

    Half of such text's bytes are ASCII letters, so a few words of it look like accented Latin.
    """
    words = re.findall(r"[^\x00-\x7f]+", _decoded(raw, "cp932") or "")
    letters = "".join(words)
    everyday = sum(b"\x81\x40" <= letter.encode("cp932") <= b"\x98\x72" for letter in letters)
    return any(len(word) > 1 for word in words) and everyday >= 0.9 * len(letters)


def _code_page(raw: bytes, usual: str | None, expected: set[str]) -> str:
    """The likeliest legacy encoding.

    It is the ``usual`` one if that will do, or else the only one that spells an ``expected`` name.
    Otherwise stray accents are Latin, and words wholly past ASCII are not.
    """
    from charset_normalizer import from_bytes

    if usual and not usual.lower().startswith("utf") and _decoded(raw, usual):
        return usual
    names = [name for name in expected if not name.isascii()]
    top = raw[:100_000]
    spelling = [
        page
        for page in PAGES
        if any(name in top.decode(page, "replace").casefold() for name in names)
    ]
    if len(spelling) == 1:
        return spelling[0]
    if _is_japanese(raw):
        return "cp932"
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", raw[: 2**22])
    letters = b"".join(words)
    western = not set(letters) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}
    long_words = [word for word in words if len(word) > 3]
    past_ascii = sum(byte > 127 for word in long_words for byte in word)
    if past_ascii <= 0.7 * sum(map(len, long_words)):
        page = _latin_page(letters)
        if western or page != "cp1252":
            return page
    best = from_bytes(b" ".join(words), cp_isolation=PAGES).best()
    return best.encoding if best else "cp1252"


def decode(
    path: Path,
    raw: bytes,
    encoding: str | None,
    usual: str | None,
    expected: set[str],
    notes: list[str],
) -> tuple[str, str]:
    """The text, and its encoding: the given one, or else one that is detected."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    start = raw[:2000]
    if encoding is None and start.count(0) > len(start) / 5:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and not raw.isascii():
        try:
            raw.decode(encoding := "utf-8")
        except UnicodeDecodeError:
            # A file that is UTF-8 in part has been damaged or joined, and fits no code page.
            if len(re.findall(rb"[\xc3-\xc5][\x80-\xbf]", raw)) * 4 < len(
                re.findall(rb"[\x80-\xff]", raw)
            ):
                encoding = _code_page(raw, usual, expected)
                notes.append(
                    f"{path.name} is not UTF-8, so it was read as {encoding}; if names look "
                    "wrong, give --encoding"
                )
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"there is no encoding {encoding!r}; give one such as utf-8 or cp1252"
        ) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}, is not {encoding} text; give --encoding, or save it as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not text; save the table as CSV, xlsx or Parquet")
    return text, encoding or "utf-8"
