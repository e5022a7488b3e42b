"""Text files as editors save them."""

import codecs
import re

UNREADABLE = "\ufffd"
NON_ASCII = re.compile(rb"[\x80-\xff]+")
# Symbols that stand directly beside a letter or each other in Western text.
PUNCTUATION = "„“”‘’«»–—…\u00a0°²³·"
SHIFT_JIS_PAIR = re.compile("[‚ƒ†‡ˆ‰‹•˜™›][@-~]")  # one of its characters, whose second byte is ASCII


def decode_text(saved: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; otherwise Windows-1252."""
    try:
        return _plain_line_ends(saved.decode(_unicode_encoding(saved)))
    except UnicodeDecodeError:
        return _plain_line_ends(saved.decode("cp1252", errors="replace"))


def decode_checked(saved: bytes) -> tuple[str, str | None]:
    """The text, and what was assumed if it is not valid Unicode. What cannot be read becomes UNREADABLE.

    Each run of non-ASCII bytes is decoded by itself, so one stray byte spoils nothing else.
    """
    encoding = _unicode_encoding(saved)
    try:
        return _plain_line_ends(saved.decode(encoding)), None
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            text = _plain_line_ends(saved.decode(encoding, errors="replace"))
            return text, f"line {_line_of(text)} is not valid {encoding.upper()}; the file may be cut short"
    saved = _plain_line_ends(saved.removeprefix(codecs.BOM_UTF8).decode("latin-1")).encode("latin-1")
    text = NON_ASCII.sub(lambda run: _decode_run(run).encode(), saved).decode()
    if UNREADABLE in text:
        return text, (
            f"line {_line_of(text)} is neither UTF-8 nor Windows-1252: the file has another encoding "
            "(such as GBK, Shift-JIS or CP949) or a damaged byte; save it as UTF-8"
        )
    line = _line_of(saved.decode(errors="replace"))
    return text, f"line {line} is not UTF-8, so the encoding Windows-1252 was assumed; save the file as UTF-8"


def stream_encoding(start: bytes) -> tuple[str, str | None]:
    """For a file too large to decode at once: the encoding that its start shows, and what was assumed."""
    if (encoding := _unicode_encoding(start)) != "utf-8-sig":
        return encoding, None
    start = start.rstrip(bytes(range(0x80, 0x100)))  # it may end within a character
    _, assumed = decode_checked(start)
    is_utf8 = assumed is None or not start.decode(errors="ignore").isascii()
    return encoding if is_utf8 else "cp1252", assumed


def _unicode_encoding(saved: bytes) -> str:
    if saved.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in saved[:2]:
        return "utf-16-be" if saved[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _decode_run(run: re.Match[bytes]) -> str:
    try:
        return run[0].decode()
    except UnicodeDecodeError:
        western = run[0].decode("cp1252", errors="replace")
    before, after = run.string[max(0, run.start() - 1) : run.start()], run.string[run.end() : run.end() + 1]
    if UNREADABLE in western or SHIFT_JIS_PAIR.search(western + after.decode()):
        return UNREADABLE
    return western if _looks_western(western, before.isalpha() or after.isalpha()) else UNREADABLE


def _looks_western(run: str, in_word: bool) -> bool:
    """Western text has lone symbols and accented letters. Other scripts become runs of mixed symbols."""
    core = run.strip(PUNCTUATION)
    if len(run) == 1 or not core:
        return True
    if not core.isalpha():
        return False
    return (core.islower() and len(core) <= 4) or (in_word and len(core) <= 2)


def _plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _line_of(text: str) -> int:
    """The line of the first character that could not be read."""
    return text.count("\n", 0, text.find(UNREADABLE)) + 1
