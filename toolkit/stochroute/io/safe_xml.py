"""Reading XML that other people wrote: within the size limit, and with no entity expanded."""

import codecs
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias
from xml.parsers import expat

from stochroute.errors import InputError
from stochroute.io.files import open_decompressed

OnStart: TypeAlias = Callable[[str, dict[str, str]], None]

_CHUNK_SIZE = 1 << 16
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def parse_xml(
    path: Path,
    on_start: OnStart,
    on_end: Callable[[str], None] | None = None,
    on_text: Callable[[str], None] | None = None,
    *,
    until: Callable[[], bool] = lambda: False,
) -> None:
    """Stream a plain or compressed XML file through callbacks, stopping early once `until()`.

    A missing attribute or a bad number that trips a callback is reported with its line.
    """

    def refuse_entity(*_declaration: object) -> None:
        raise entities_refused(path)

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.EntityDeclHandler = refuse_entity
    parser.StartElementHandler = on_start
    parser.EndElementHandler = on_end
    parser.CharacterDataHandler = on_text
    with open_decompressed(path) as stream:
        try:
            text = decoded(stream)
            # Editors leave blank lines above the XML declaration, where XML forbids them.
            chunk = text.read(_CHUNK_SIZE).lstrip()
            while chunk and not until():
                parser.Parse(chunk, False)
                chunk = text.read(_CHUNK_SIZE)
            if not until():
                parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, UnicodeError) as error:
            raise not_well_formed(path, error) from None
        except (LookupError, ValueError, AttributeError, TypeError, OverflowError) as error:
            raise InputError(
                f"{path} has a missing or unreadable value on line {parser.CurrentLineNumber} "
                f"({error}). Mend that line, or export the file again."
            ) from None


def entities_refused(name: object) -> InputError:
    """The error for a document that declares an entity."""
    return InputError(
        f"{name} declares an XML entity, and entities are never expanded. "
        "Remove the DOCTYPE from the file."
    )


def not_well_formed(name: object, error: Exception) -> InputError:
    """The error for a document that cannot be decoded or parsed."""
    return InputError(
        f"{name} is truncated or is not well-formed XML ({error}). Export or download it again, "
        "in UTF-8 or the encoding that its first line declares."
    )


def decoded(stream: Any) -> io.TextIOWrapper:
    """The text of XML, since expat knows few encodings. A byte-order mark outranks all else."""
    head = stream.peek(256)[:256]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in head[:2]:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    else:
        declared = _DECLARED_ENCODING.match(head)
        encoding = declared[1].decode() if declared else "utf-8-sig"
    return io.TextIOWrapper(stream, encoding, newline="")


def root_element(path: Path) -> str:
    """The name of the outermost element, which tells one kind of XML file from another."""
    names: list[str] = []
    parse_xml(path, lambda name, _attributes: names.append(name), until=lambda: bool(names))
    return names[0]
