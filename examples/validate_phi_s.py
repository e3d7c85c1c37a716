"""Check phi_S against Table 1 of Etienne, Assfeld and Monari, J. Chem. Theory Comput. 10, 3896 (2014).

The paper gives 0.68 for the bright state of Me2N-CH=CH-NO2 (its 1III-c) at TD-B3LYP/6-311++G(2d,p) in
acetonitrile. This script takes a smaller basis, so that it needs minutes on one core.

    python examples/validate_phi_s.py [--basis 6-31g*] [--xyz FILE] [--save STACK.h5]
"""

import argparse
import sys

from pyscf import dft, gto

import gpuexc

PUBLISHED, TOLERANCE = 0.68, 0.03
ACETONITRILE = 35.688

# PBE0/6-311G(d,p) in acetonitrile, loosely converged.
GEOMETRY = """
N -1.53690582  0.01142123  0
C -0.26960589 -0.36757214  0
C  0.81565772  0.46978021  0
N  2.10061753 -0.07734511  0
O  2.26392477 -1.30159737  0
O  3.05208011  0.70954265  0
H -0.08464283 -1.43678941  0
H  0.79231940  1.54758448  0
C -1.89054957  1.41896465  0
C -2.61524635 -0.95992969  0
H -1.49114717  1.91592662  0.88960591
H -1.49114717  1.91592662 -0.88960591
H -2.97499657  1.51287431  0
H -2.19885513 -1.96660733  0
H -3.23918558 -0.83074879  0.88899279
H -3.23918558 -0.83074879 -0.88899279
"""


def calculate(atoms: str, basis: str) -> gpuexc.Frame:
    mean_field = dft.RKS(gto.M(atom=atoms, basis=basis, verbose=0), xc="b3lyp").density_fit().PCM()
    mean_field.grids.level = 1
    mean_field.with_solvent.method, mean_field.with_solvent.eps = "IEF-PCM", ACETONITRILE
    mean_field.with_solvent.lebedev_order = 17
    mean_field.run(chkfile=None)
    return gpuexc.from_pyscf(mean_field.TDDFT().run(nstates=3, conv_tol=1e-3))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--basis", default="6-31g*")
    parser.add_argument("--xyz", default=GEOMETRY, help="another geometry, as an xyz file")
    parser.add_argument("--save", help="keep the calculation as a stack")
    arguments = parser.parse_args()

    frame = calculate(arguments.xyz, arguments.basis)
    if arguments.save:
        gpuexc.write_stack(arguments.save, [frame])
    results = gpuexc.analyze(frame, quantities="overlap").isel(frame=0, drop=True)
    print(results[["energy", "f", "phi_s", "phi_s_nto", "phi_s_pair", "lambda_tozer"]].to_dataframe().round(3))
    found = float(results["phi_s"][int(results["f"].values.argmax())])
    print(f"Bright state: phi_S = {found:.3f}; the paper gives {PUBLISHED}.")
    return int(abs(found - PUBLISHED) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
