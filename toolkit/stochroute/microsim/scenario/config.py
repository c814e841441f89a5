"""A SUMO scenario held in memory, so that runs never touch the user's folder."""

import dataclasses
import gzip
import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element, SubElement, tostring

from stochroute import limits
from stochroute.errors import InputError
from stochroute.io.files import (
    PathLike,
    existing_file,
    open_decompressed,
    scratch_folder,
    user_path,
)
from stochroute.io.safe_xml import entities_refused, sumo_time, xml_tree
from stochroute.microsim.process import run_tool

OUTPUT_FOLDER = "outputs"

_MAX_CONFIG_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 24
_TREE_BYTES_PER_BYTE = 6
_SMALLER = "Cut the scenario down to the area and the hours that you need."
_PARSED_ENDING = ".copy.xml.gz"
_OTHER_DOCUMENTS = ("net", "routes", "additional", "osm", "html")
_XML_INPUTS = ("route-files", "additional-files", "load-state")
_OTHER_INPUT = re.compile(
    r"net-file|weight-files|astar\.(all|landmark)-distances|device\.fcd-replay\.files"
    r"|.*\.filter-edges\.input-file"
)
# Sections and options of a configuration that would fight with our control of the run.
_DROPPED = re.compile(
    r"(report|gui_only|traci_server|configuration)/.*|.*/(random|output-(prefix|suffix))"
)
_OUTPUT_FILE = re.compile(r".*([-.](output|dump)|\.file|save-state\.(prefix|files)|\.wkt|\.py)")
_OUTPUT_PARAMETER = re.compile(r"(device\.\w+\.)?file")
_INPUT_ATTRIBUTES = {
    "include": "href",
    **dict.fromkeys(("rerouter", "variableSpeedSign", "calibrator"), "file"),
    **dict.fromkeys(("edgeData", "laneData"), "edgesFile"),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scenario:
    """A configuration and every file that it reads. It travels to workers as it is."""

    name: str
    network_path: Path  # the user's own file; workers use the copy in `files`
    options: Mapping[str, str]  # what shapes the simulation; file names are keys of `files`
    output_options: Mapping[str, str]  # the scenario's own outputs, sent to OUTPUT_FOLDER
    files: Mapping[str, bytes]

    @property
    def begin_s(self) -> float:
        """When the simulation starts."""
        return sumo_time(self.options.get("begin", "0"))

    @property
    def end_s(self) -> float | None:
        """When the configuration ends it, if it does."""
        end_s = sumo_time(self.options.get("end", "-1"))
        return end_s if end_s >= 0 else None

    @property
    def parsed_files(self) -> list[str]:
        """The names of the route and additional files, and of those that they include."""
        parsed = (name for name in self.files if name.endswith(_PARSED_ENDING))
        return [name for name in parsed if name != self.options.get("load-state")]

    @cached_property
    def digest(self) -> str:
        """Changes whenever anything that shapes the simulation does."""
        digest = hashlib.blake2b(repr(sorted(self.options.items())).encode(), digest_size=16)
        for name, content in sorted(self.files.items()):
            digest.update(f"{name}:{len(content)}".encode() + content)
        return digest.hexdigest()

    def with_additional(self, name: str, elements: list[Element]) -> "Scenario":
        """A copy with one more additional file, loaded after its own."""
        root = Element("additional")
        root.extend(elements)
        listed = ",".join(filter(None, (self.options.get("additional-files"), name)))
        return dataclasses.replace(
            self,
            options={**self.options, "additional-files": listed},
            files={**self.files, name: tostring(root, encoding="utf-8")},
        )

    def unpack(self, folder: Path, options: Mapping[str, object]) -> Path:
        """Write the scenario into `folder`, with `options` over its own; returns the .sumocfg."""
        root = Element("configuration")
        for name, value in {**self.options, **options}.items():
            SubElement(root, name, value=str(value))
        config = folder / "run.sumocfg"
        try:
            (folder / OUTPUT_FOLDER).mkdir(exist_ok=True)
            for name, content in self.files.items():
                (folder / name).write_bytes(content)
            config.write_bytes(tostring(root, encoding="utf-8"))
        except OSError as error:
            raise InputError(
                f"Cannot copy the scenario to {folder}: {error.strerror}. "
                "Free some space there, or set TMPDIR to another folder."
            ) from None
        return config


def is_on(text: str) -> bool:
    """Whether SUMO reads this option's value as true."""
    return text.lower() in ("true", "t", "1", "yes", "on", "x")


def packed_xml(root: Element) -> bytes:
    """A document as bytes that SUMO reads; equal documents give equal bytes."""
    return gzip.compress(tostring(root, encoding="utf-8"), compresslevel=1, mtime=0)


def read_scenario(config: PathLike) -> Scenario:
    """Read a .sumocfg and the files that it names."""
    path = existing_file(config, "SUMO configuration").absolute()
    bundle = _Bundle()
    options: dict[str, str] = {}
    output_options: dict[str, str] = {}
    network_path = None
    for section, name, value in _canonical_options(path):
        if _DROPPED.fullmatch(f"{section}/{name}") or not value:
            continue
        if name in _XML_INPUTS or _OTHER_INPUT.fullmatch(name):
            paths = [_resolve(part, path) for part in value.split(",") if part.strip()]
            network_path = paths[0] if name == "net-file" else network_path
            options[name] = ",".join(bundle.add(file, parse=name in _XML_INPUTS) for file in paths)
        elif name == "phemlight-path":  # a folder, which stays where it is
            options[name] = f"{_resolve(value, path)}{os.sep}"
        elif _OUTPUT_FILE.fullmatch(name):
            output_options[name] = ",".join(map(_redirected, value.split(",")))
        else:
            (output_options if section == "output" else options)[name] = value
    if network_path is None:
        raise InputError(f"{path} names no net-file. Give a .sumocfg that `sumo -c` can run.")
    if is_on(options.get("mesosim", "")):
        raise InputError(f"{path} is mesoscopic, so it has no lanes to observe. Remove mesosim.")
    if "load-state" in options and "begin" not in options:
        state = xml_tree(bundle.files[options["load-state"].partition(",")[0]], path)
        offset_s = sumo_time(options.get("load-state.offset", "0"))
        options["begin"] = str(sumo_time(state.get("time", "0")) - offset_s)
    # Unless they are given names, saved states and SSM devices write into the working folder.
    if output_options.keys() & {"save-state.times", "save-state.period"}:
        output_options.setdefault("save-state.prefix", _redirected("state"))
    options["device.ssm.file"] = _redirected("ssm.xml")
    return Scenario(
        name=path.parent.name if path.stem == "run" else path.stem,
        network_path=network_path,
        options=options,
        output_options=output_options,
        files=bundle.files,
    )


def _canonical_options(path: Path) -> list[tuple[str, str, str]]:
    """Section, name and value of each option. SUMO reads them: it knows its own synonyms."""
    with open_decompressed(path) as stream:
        content = stream.read(_MAX_CONFIG_BYTES)
    if len(content) == _MAX_CONFIG_BYTES or xml_tree(content, path).tag in _OTHER_DOCUMENTS:
        raise InputError(f"{path} is not a SUMO configuration. Give the scenario's .sumocfg.")
    with scratch_folder() as folder:
        (folder / "given.sumocfg").write_bytes(content)
        run_tool("sumo", ["-c", "given.sumocfg", "-C", "read.sumocfg"], cwd=folder)
        root = xml_tree((folder / "read.sumocfg").read_bytes(), path)
    return [(part.tag, item.tag, item.get("value", "")) for part in root for item in part]


def _resolve(name: str, beside: Path) -> Path:
    """SUMO takes percent-encoded names, and encodes them once more when it saves them."""
    spellings = (name, unquote(name), unquote(unquote(name)))
    files = [beside.parent / user_path(os.path.expandvars(s.strip())) for s in spellings]
    return next(filter(os.path.exists, files), files[1])


def _plain_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9._-]", "_", re.split(r"[/\\]", name)[-1])[-100:]


def _redirected(name: str) -> str:
    return name if name in ("NUL", "nul", "/dev/null") else f"{OUTPUT_FOLDER}/{_plain_name(name)}"


class _Bundle:
    """Gathers input files under plain names, with the paths inside them rewritten to match."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}
        self._open: set[Path] = set()

    def add(self, path: Path, *, parse: bool) -> str:
        path = existing_file(path, "scenario file")
        key = path.resolve()
        if key in self._open:
            raise InputError(f"{path} includes itself. Remove that reference.")
        if key not in self._names:
            name = f"{len(self._names)}_{_plain_name(path.name)}{_PARSED_ENDING * parse}"
            self._names[key] = name
            self._open.add(key)
            self.files[name] = self._rewritten(path) if parse else self._copied(path)
            self._open.remove(key)
        return self._names[key]

    def _copied(self, path: Path) -> bytes:
        with open_decompressed(path) as stream:
            seen = b""
            while block := stream.read(_BLOCK_BYTES):
                seen = seen[-8:] + block.replace(b"\0", b"")
                if b"<!ENTITY" in seen:
                    raise entities_refused(path)
        limits.check_memory(path.stat().st_size, f"Reading {path}", _SMALLER)
        return path.read_bytes()

    def _rewritten(self, path: Path) -> bytes:
        with open_decompressed(path, limit=limits.MAX_TABLE_BYTES) as stream:
            content = stream.read()
        limits.check_memory(_TREE_BYTES_PER_BYTE * len(content), f"Reading {path}", _SMALLER)
        root = xml_tree(content, path)
        for element in root.iter():
            source = _INPUT_ATTRIBUTES.get(element.tag)
            for key, value in element.items():
                if key == source and value:
                    element.set(key, self.add(_resolve(value, path), parse=key != "edgesFile"))
                elif key in ("file", "dest", "output") or (
                    key == "value" and _OUTPUT_PARAMETER.fullmatch(element.get("key", ""))
                ):
                    element.set(key, _redirected(value))
        return packed_xml(root)
