"""The public surface as a flat list of facts. Run as a module, this adds new ones to surface.json."""

import inspect
import json
from pathlib import Path

import click

import gpuexc
from gpuexc import cli
from gpuexc.engine.couplings import couplings_file, frenkel, scan
from gpuexc.model.quantities import ALL_GROUPS, DEFAULT_GROUPS, GROUPS, QUANTITIES

PINNED = Path(__file__).with_name("surface.json")
FRAME_ATTRIBUTES = [
    "numbers",
    "positions",
    "energies",
    "multiplicities",
    "labels",
    "n_states",
    "source",
    "trajectory",
    "time",
    "active",
]


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"{parameter.kind.description} {place}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"python {name}({parameter.name}{default}): {where}"


def surface():
    for name in gpuexc.__all__:
        yield f"python {name}"
        if inspect.isfunction(value := getattr(gpuexc, name)):
            yield from _arguments(name, value)
    yield from _arguments("Frame.at", gpuexc.Frame.at)
    members = {*dir(gpuexc.Frame), *gpuexc.Frame.__dataclass_fields__}
    yield from (f"python Frame.{name}" for name in FRAME_ATTRIBUTES if name in members)

    context = click.Context(cli.gpuexc)
    for name in cli.gpuexc.list_commands(context):
        for parameter in cli.gpuexc.get_command(context, name).params:
            facts = ["required"] * parameter.required + ["flag"] * getattr(parameter, "is_flag", False)
            facts += ["repeats"] * (parameter.multiple or parameter.nargs < 0)
            if isinstance(parameter.default, str | int | float) and parameter.default is not False:
                facts.append(f"default {parameter.default}")
            yield from (" ".join(["command", name, flag, *facts]) for flag in parameter.opts + parameter.secondary_opts)

    yield from (f"group {g}{' default' * (g in DEFAULT_GROUPS)}{' all' * (g in ALL_GROUPS)}" for g in GROUPS)
    for table in (QUANTITIES, couplings_file.VARIABLES, frenkel.QUANTITIES, scan.QUANTITIES):
        yield from (f"result {q.group} {q.name}[{', '.join(q.dims)}] {q.unit}".strip() for q in table.values())


if __name__ == "__main__":
    earlier = json.loads(PINNED.read_text()) if PINNED.exists() else []
    PINNED.write_text(json.dumps(sorted({*earlier, *surface()}), indent=0) + "\n")
