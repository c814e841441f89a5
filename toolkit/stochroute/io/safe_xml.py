"""Reading XML that other people wrote, safely, and the times and numbers of SUMO's files."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias
from xml.etree.ElementTree import Element, ParseError
from xml.parsers import expat

from defusedxml import DefusedXmlException, ElementTree

from stochroute.errors import InputError
from stochroute.io.files import open_decompressed

OnStart: TypeAlias = Callable[[str, dict[str, str]], None]

_EXPORT_AGAIN = "Export or download it again, in UTF-8 or the encoding that it declares."
_CHUNK_SIZE = 1 << 16
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")

CAR_LENGTH_M = 5.0  # of SUMO's default car
_LARGEST = 4e9


def parse_xml(
    path: Path,
    on_start: OnStart,
    on_end: Callable[[str], None] | None = None,
    on_text: Callable[[str], None] | None = None,
    *,
    until: Callable[[], bool] = lambda: False,
    if_broken: str = _EXPORT_AGAIN,
) -> None:
    """Stream a plain or compressed XML file through callbacks, stopping early once `until()`.

    A missing attribute or a bad number that trips a callback is reported with its line.
    `if_broken` is the advice for a file that is not well-formed.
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
            text = _decoded(stream)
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
            raise _not_well_formed(path, error, if_broken) from None
        except (LookupError, ValueError, AttributeError, TypeError, OverflowError) as error:
            raise InputError(
                f"{path} has a missing or unreadable value on line {parser.CurrentLineNumber} "
                f"({error}). Mend that line, or export the file again."
            ) from None


def xml_tree(content: bytes, name: object) -> Element:
    """The root of a plain or gzipped XML document that declares no entities."""
    try:
        plain = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
        text = _decoded(io.BufferedReader(io.BytesIO(plain))).read()
        root: Element = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise entities_refused(name) from None
    except (ParseError, LookupError, ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise _not_well_formed(name, error) from None
    return root


def entities_refused(name: object) -> InputError:
    """The error for a document that declares an entity."""
    return InputError(
        f"{name} declares an XML entity, and entities are never expanded. "
        "Remove the DOCTYPE from the file."
    )


def _not_well_formed(name: object, error: Exception, advice: str = _EXPORT_AGAIN) -> InputError:
    return InputError(f"{name} is truncated or is not well-formed XML ({error}). {advice}")


def _decoded(stream: io.BufferedReader) -> io.TextIOWrapper:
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


def sumo_time(text: str) -> float:
    """Seconds from SUMO's `54000` or `[D:]HH:MM:SS`; NaN for words such as `triggered`."""
    try:
        parts = [float(part) for part in reversed(text.split(":"))]
    except ValueError:
        return math.nan
    return sum(part * unit for part, unit in zip(parts, (1, 60, 3600, 86_400), strict=False))


def amount(text: str) -> float:
    """A count, speed or time from an output file. Inside `parse_xml`, a bad one gets its line."""
    value = sumo_time(text)
    if not 0 <= value < _LARGEST:
        raise ValueError(f"{text[:40]!r} is not a number from 0 to {_LARGEST:g}")
    return value
