"""gpuexc pack"""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from gpuexc.cli import say
from gpuexc.cli.options import dt_option, inputs_argument, resource_options, timeline_option

if TYPE_CHECKING:
    from gpuexc.engine.compute.resources import Resources


@click.command("pack")
@inputs_argument
@dt_option
@timeline_option
@click.option("--compact", is_flag=True, help="Single precision, compressed: under half the size, good to 1e-6.")
@click.option("-o", "--output", required=True, metavar="STACK.h5", help="The stack to write.")
@resource_options
def command(
    inputs: tuple[str, ...], dt: float | None, timeline: str | None, compact: bool, output: str, resources: "Resources"
) -> None:
    """Parse calculations once into a stack, to analyse many times."""
    from gpuexc.engine.states.pack import pack
    from gpuexc.model.units import format_size
    from gpuexc.readers.programs.stack import frames_of

    path = pack(output, inputs, dt, timeline, compact, replace(resources, backend="numpy"))  # no GPU parses
    say(f"Wrote {len(frames_of(path))} frame(s) to {output} ({format_size(path.stat().st_size)}).")
