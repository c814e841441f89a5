"""Options that travel together, from the command line to one function of the Python API.

A group is a TypedDict whose fields are annotated as Typer's parameters are. A command that has a
parameter of that type gets an option for each field, and receives those that the user gave. The
defaults are therefore the API's, and mypy checks the call ``function(**group)``.

A function after the `typer.Option`, as in ``Annotated[float, typer.Option(), parse]``, makes the
field's value from what was typed.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, get_args, get_type_hints, is_typeddict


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
