"""gpuexc charges"""

from typing import TYPE_CHECKING

import click

from gpuexc.cli import say
from gpuexc.cli.options import frame_option, resource_options

if TYPE_CHECKING:
    from gpuexc.engine.compute.resources import Resources


@click.command("charges")
@click.argument("calculation", metavar="INPUT")
@click.option("--state", required=True, metavar="N", help="A number from 1, or a label such as S1.")
@click.option(
    "--method",
    default="mulliken",
    metavar="mulliken|symmetric|lowdin|tresp",
    help="tresp is fitted to the potential and has the exact dipole.  [default: mulliken]",
)
@frame_option
@click.option("-o", "--output", default="-", metavar="FILE.chg", help="The file to write.  [default: standard output]")
@resource_options
def command(calculation: str, state: str, method: str, frame: int | None, output: str, resources: "Resources") -> None:
    """Write the transition charges of one state, for `gpuexc couple`."""
    import numpy as np

    from gpuexc.engine.single.charges import one_transition, parse_charge_method
    from gpuexc.engine.sources.inputs import gather, pick, verify
    from gpuexc.engine.store.files import check_kind, check_output
    from gpuexc.export.charges import write_charges
    from gpuexc.model.units import DEBYE_PER_E_ANGSTROM

    method = parse_charge_method(method)
    item = pick(list(gather(calculation)), frame, calculation, "--frame")
    path = output if output == "-" else check_output(output, [calculation, *item.paths()])
    check_kind(output, "csv")
    one = one_transition(verify(item.load()), state, method, resources)
    write_charges(path, one.numbers, one.positions, one.charges)
    exact = "" if one.dipole is None else f"; the density has {np.linalg.norm(one.dipole) * DEBYE_PER_E_ANGSTROM:.3f} D"
    say(
        f"{one.label}{'' if np.isnan(one.energy) else f' at {one.energy:.4f} eV'}: the {method} charges have a dipole "
        f"of {np.linalg.norm(one.dipole_of_charges) * DEBYE_PER_E_ANGSTROM:.3f} D{exact}."
    )
    if output != "-":
        say(f"Wrote {output}.")
