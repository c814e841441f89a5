"""Reading XML that other people wrote: within the size limit, and with no entity expanded."""

import codecs
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias
from xml.parsers import expat

from stochroute.errors import InputError
from stochroute.files import open_decompressed

OnStart: TypeAlias = Callable[[str, dict[str, str]], None]

_CHUNK_BYTES = 1 << 16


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

    def refuse_entity(name: str, *_declaration: object) -> None:
        raise InputError(
            f"{path} declares the XML entity {name!r}, and entities are never expanded. "
            "Remove the DOCTYPE from the file."
        )

    with open_decompressed(path) as stream:
        # Editors leave blank lines above the XML declaration, where XML forbids them.
        chunk = stream.read(_CHUNK_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
        # PowerShell saves text as UTF-16, under a declaration that still says UTF-8.
        marked = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        parser = expat.ParserCreate("UTF-16" if marked else None)
        parser.buffer_text = True
        parser.EntityDeclHandler = refuse_entity
        parser.StartElementHandler = on_start
        parser.EndElementHandler = on_end
        parser.CharacterDataHandler = on_text
        try:
            while chunk and not until():
                parser.Parse(chunk, False)
                chunk = stream.read(_CHUNK_BYTES)
            if not until():
                parser.Parse(b"", True)
        except InputError:
            raise
        except expat.ExpatError as error:
            raise InputError(
                f"{path} is truncated or is not well-formed XML ({error}). Export or download "
                "it again, in UTF-8 or the encoding that its first line declares."
            ) from None
        except (LookupError, ValueError, AttributeError, TypeError, OverflowError) as error:
            raise InputError(
                f"{path} has a missing or unreadable value on line {parser.CurrentLineNumber} "
                f"({error}). Mend that line, or export the file again."
            ) from None


def root_element(path: Path) -> str:
    """The name of the outermost element, which tells one kind of XML file from another."""
    names: list[str] = []
    parse_xml(path, lambda name, _attributes: names.append(name), until=lambda: bool(names))
    return names[0]
