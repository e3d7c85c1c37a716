"""gpuexc pack"""

import click

from gpuexc.cli import say
from gpuexc.cli.options import dt_option, inputs_argument, timeline_option


@click.command("pack")
@inputs_argument
@dt_option
@timeline_option
@click.option("--compact", is_flag=True, help="Single precision, compressed: under half the size, good to 1e-6.")
@click.option("-o", "--output", required=True, metavar="STACK.h5", help="The stack to write.")
def command(inputs: tuple[str, ...], dt: float | None, timeline: str | None, compact: bool, output: str) -> None:
    """Parse calculations once into a stack, to analyse many times."""
    from gpuexc.engine.store.stack import write_stack
    from gpuexc.model.units import format_size
    from gpuexc.readers.programs.stack import frames_of

    path = write_stack(output, inputs, dt=dt, timeline=timeline, compact=compact)
    say(f"Wrote {len(frames_of(path))} frame(s) to {output} ({format_size(path.stat().st_size)}).")
