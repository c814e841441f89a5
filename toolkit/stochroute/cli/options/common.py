"""The options that most commands share, and how a group of options reaches one function.

A group is a TypedDict whose fields are annotated as Typer's parameters are. A command that has a
parameter of that type gets an option for each field, and receives those that the user gave. The
defaults are therefore the API's, and mypy checks the call ``function(**group)``.

A function after the `typer.Option`, as in ``Annotated[float, typer.Option(), parse]``, makes the
field's value from what was typed.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypedDict, get_args, get_type_hints, is_typeddict

from typer import Argument, Option

Source = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="grid61, berlin, 'place:NAME', bbox:W,S,E,N, a map, road lines, SUMO net or model.",
    ),
]
ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A .model file.")]
Folder = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Seed = Annotated[int | None, Option(help="Makes the result repeatable.")]
UnusedSeed = Annotated[
    int | None, Option("--seed", help="Changes nothing: nothing here is random.")
]
Workers = Annotated[int | None, Option(help="Parallel workers. Default: one per core.")]
Encoding = Annotated[str, Option(metavar="NAME", help="A table's text encoding, such as cp1250.")]
DayFirst = Annotated[bool, Option("--day-first/--month-first", help="How to read 02/03/2026.")]


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer needs it, with a parameter for each field of its groups."""
    signature = inspect.signature(command)
    groups = {
        name: get_type_hints(parameter.annotation, include_extras=True)
        for name, parameter in signature.parameters.items()
        if is_typeddict(parameter.annotation)
    }
    parameters: list[inspect.Parameter] = []
    for name, own in signature.parameters.items():
        parameters += map(_parameter, groups[name].items()) if name in groups else [own]

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        gathered = {
            group: {
                name: _parsed(value, annotation)
                for name, annotation in fields.items()
                if (value := arguments.pop(name)) is not None
            }
            for group, fields in groups.items()
        }
        command(**arguments, **gathered)

    # Typer builds the options from these two.
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(field: tuple[str, object]) -> inspect.Parameter:
    name, (kind, option, *parser) = field[0], get_args(field[1])
    if parser:
        kind, *_ = get_type_hints(parser[0]).values()  # the type of the parser's argument
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _parsed(value: object, annotation: object) -> object:
    _kind, _option, *parser = get_args(annotation)
    return parser[0](value) if parser else value


class Execution(TypedDict, total=False):
    """The seed of a job that runs in parallel, and where it runs."""

    seed: Seed
    workers: Workers
    scheduler: Annotated[
        str, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ]


def output_option(description: str) -> object:
    """`-o FILE`, for a command that writes what `description` says."""
    return Option("-o", "--output", help=description)
