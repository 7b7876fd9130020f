"""What the parser would let pass: an option given twice, of which it keeps the last."""

import copy
from typing import Any

from typer.core import TyperCommand

from ..errors import InputError


class Command(TyperCommand):
    """Refuses two values for an option that takes one, and reads `--data a b` as `--data a --data b`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if any(option.multiple and "--data" in option.opts for option in self.params):
            args = _spread("--data", args)
        twin = copy.copy(self)
        twin.params = [copy.copy(option) for option in self.params]
        single = [option for option in twin.params if option.param_type_name == "option" and not option.multiple]
        for option in single:
            option.multiple = True
        given = twin.make_parser(ctx).parse_args(list(args))[0]
        for option in single:
            values = given.get(option.name or "")
            if isinstance(values, list) and len(set(values)) > 1:
                if option.secondary_opts:
                    raise InputError(f"Give either {option.opts[0]} or {option.secondary_opts[0]}, not both.")
                raise InputError(
                    f"{option.opts[0]} is given more than once ({', '.join(map(str, values))}), but takes one value."
                )
        return super().parse_args(ctx, args)


def _spread(option: str, arguments: list[str]) -> list[str]:
    result: list[str] = []
    for argument in arguments:
        if result[-2:-1] == [option] and not argument.startswith("-"):
            result.append(option)
        result.append(argument)
    return result
