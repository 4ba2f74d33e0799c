"""What the first bytes of a text file say of its encoding."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEAD_BYTES = 200  # the bytes that are examined


def evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or the zeros of UTF-16 show, or None."""
    head = data[:_HEAD_BYTES]
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if head.count(0) <= len(head) // 5:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
