"""What the parser would let pass: an option given twice, of which it keeps the last."""

import copy
from typing import Any

from typer.core import TyperCommand

from .display import Screen

_REPEATED = "causal_botorch.repeated"


def take_repeats(ctx: Any) -> list[str]:
    """The warnings of repeated options, for a command that shows them with its own."""
    return ctx.meta.pop(_REPEATED, [])


class Command(TyperCommand):
    """Warns of two values for an option that takes one, and reads `--data a b` as `--data a --data b`."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        finally:
            Screen(stderr=True).lines(f"Warning: {text}" for text in take_repeats(ctx))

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
                name, last = "/".join([*option.opts, *option.secondary_opts]), values[-1]
                if option.secondary_opts:
                    last = option.opts[0] if last else option.secondary_opts[0]
                text = f"{name} takes one value, but is given {len(values)} times. Only the last was used: {last}."
                ctx.meta.setdefault(_REPEATED, []).append(text)
        return super().parse_args(ctx, args)


def _spread(option: str, arguments: list[str]) -> list[str]:
    result: list[str] = []
    for argument in arguments:
        if result[-2:-1] == [option] and not argument.startswith("-"):
            result.append(option)
        result.append(argument)
    return result
