"""Turn text in any encoding into UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator

from sae_dist.errors import InputError
from sae_dist.inputs.formats.reading import Reading
from sae_dist.job.file import marked_encoding

# By code page of Windows: for each language that has it, a word of its letters beyond ASCII.
_ALPHABETS = {
    "cp1252": "äöüßé àâçéèêëîïôœùûü áéíóúüñ áàâãçéêíóôõúü àèéìòù àçèéíïòóúüñá åäöæøéü äöõüšž",
    "cp1250": "áčďéěíňóřšťúůýžäôľĺŕ ąćęłńóśźż áéíóöőúüű čćđšž ăâîşţ",
    "cp1254": "çğıİöşüâî",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949"]
_SIGNS = "\xa0€£§°ºª²³«»·´–—‘’“”„…µ×"  # noqa: RUF001


def utf8_slabs(slabs: Iterable[bytes], reading: Reading) -> Iterator[bytes]:
    """Plain ASCII passes as it is, so the first slab that has anything else decides."""
    decoder, lines, guessed = None, 0, False
    for number, slab in enumerate(slabs):
        name = None if number else _declared(slab, reading)
        if not (name or decoder or slab.isascii()):
            name = "utf-8" if _is_mostly_utf8(slab) else guess_code_page(slab, reading)
            guessed = name != "utf-8"
        if name:
            reading.detected["encoding"] = name
            decoder = codecs.getincrementaldecoder(name)()
        found = re.search(rb"[\xc3-\xd1][\x80-\xbf]", slab) if guessed else None
        if found and _is_mostly_utf8(slab):
            raise _undecodable(reading, lines + slab.count(b"\n", 0, found.start()))
        try:
            text = decoder.decode(slab).encode() if decoder else slab
        except UnicodeError as error:
            before = slab.count(b"\n", 0, getattr(error, "start", 0))
            raise _undecodable(reading, lines + before) from None
        lines += text.count(b"\n")
        yield text
    reading.detected.setdefault("encoding", "utf-8")
    if decoder and decoder.getstate()[0]:
        raise EOFError("it ends within a character")


def decode_all(texts: list[bytes], reading: Reading) -> list[str]:
    """Texts of a format that does not say how they are encoded."""
    joined = b"\n".join(texts)
    name = reading.options.encoding or reading.detected.get("encoding")
    if not name and not joined.isascii():
        name = "utf-8" if _is_mostly_utf8(joined) else guess_code_page(joined, reading)
    if name:
        reading.detected["encoding"] = name
    try:
        return [text.decode(name or "ascii") for text in texts]
    except UnicodeError:
        raise _undecodable(reading, None) from None


def guess_code_page(text: bytes, reading: Reading) -> str:
    """Western European text is taken as it is. Anything else is a guess, and says so."""
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", text)))
    sample = b" ".join([word for word in words if not word.isascii()][:2000])
    if 2 * sum(byte > 127 for byte in sample) <= len(sample) + 4:
        name = next((page for page in _ALPHABETS if _spells_a_language(sample, page)), None)
        if name == "cp1252":
            return name
        name = name or "cp1252"
    else:
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
        name = best.encoding if best else None
    advice = reading.request.advice("encoding", f'"{name or "cp1251"}"')
    if name is None:
        raise InputError(f"{reading.file.name} is not UTF-8, and its encoding is unclear. {advice}")
    reading.warn(
        "{file} is not UTF-8, and its encoding is guessed to be {encoding}. Check the spelling of "
        "its labels. {advice}",
        encoding=name,
        advice=advice,
    )
    return name


def _spells_a_language(sample: bytes, page: str) -> bool:
    text = sample.decode(page, "replace")
    if re.search(r"[^\W\d²³ºª][³£][a-z]|\b£[a-z]", text):  # Polish letters, in the wrong page
        return False
    letters = {c if c == "İ" else c.lower() for c in text if not c.isascii() and c not in _SIGNS}
    return any(letters <= set(alphabet) for alphabet in _ALPHABETS[page].split())


def _declared(start: bytes, reading: Reading) -> str | None:
    if name := marked_encoding(start) or reading.options.encoding:
        return name
    # Without its mark, UTF-16 shows in the zero bytes of digits and separators.
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > len(start[:4096]) / 8 and 10 * min(even, odd) < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mostly_utf8(slab: bytes) -> bool:
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(slab)
    wrong = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * wrong


def _undecodable(reading: Reading, lines_before: int | None) -> InputError:
    where = "some of its text" if lines_before is None else f"line {lines_before + 1:,}"
    advice = reading.request.advice("encoding", '"cp1252"')
    return InputError(
        f"{reading.file.name} is read as {reading.detected['encoding']}, but {where} is not in "
        f"that encoding. Save all of it as UTF-8, or name its encoding. {advice}"
    )
