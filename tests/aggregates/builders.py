"""Small aggregates, the files that describe them, and the plain formulas to check against."""

import csv
import io

import numpy as np
from scipy.spatial.transform import Rotation

#: 1/cm of two unit charges one angstrom apart, and debye in one e angstrom.
COULOMB = 219474.6313632 * 0.529177210903
DEBYE = 2.541746473 / 0.529177210903

# trans-hexatriene, MP2/cc-pVDZ.
HEXATRIENE = (
    ["C"] * 6 + ["H"] * 8,
    np.array(
        [
            [0.00730892, -0.01265910, 0],
            [1.19961495, 0.63231671, 0],
            [2.48902593, -0.04823038, 0],
            [3.68807543, 0.60032893, 0],
            [4.97748641, -0.08021816, 0],
            [6.16979244, 0.56475766, 0],
            [-0.04135657, -1.10733686, 0],
            [1.21798347, 1.73063540, 0],
            [2.47849978, -1.14781164, 0],
            [3.69860158, 1.69991020, 0],
            [4.95911789, -1.17853685, 0],
            [6.21845793, 1.65943541, 0],
            [-0.93764006, 0.53794885, 0],
            [7.11474141, 0.01414971, 0],
        ]
    ),
)
# Formamide: no symmetry but its plane, and two hydrogens that only geometry tells apart.
ELEMENTS = ["C", "O", "N", "H", "H", "H"]
NAMES = ["C1", "O1", "N1", "H1", "H2", "H3"]
SHAPE = np.array(
    [[0, 0.42, 0], [1.2, 0.24, 0], [-0.94, -0.56, 0], [-0.45, 1.43, 0], [-0.64, -1.53, 0], [-1.93, -0.35, 0]]
)
CHARGES = np.array([0.11, -0.32, 0.25, -0.07, 0.05, -0.02])


def plain_couplings(charges, positions):
    """Kistler's Eq. 7 as written, for lists of each site's charges and positions."""
    matrix = np.zeros((len(positions),) * 2)
    for m, n in zip(*np.triu_indices(len(positions), 1), strict=True):
        apart = np.linalg.norm(positions[m][:, None] - positions[n], axis=-1)
        matrix[m, n] = matrix[n, m] = COULOMB * (np.outer(charges[m], charges[n]) / apart).sum()
    return matrix


def scattered(seed, count, shape=SHAPE, spacing=8.0):
    """[site, atom, 3]: turned copies near the points of a cubic grid, to three decimals."""
    rng = np.random.default_rng(seed)
    side = int(np.ceil(count ** (1 / 3) - 1e-9))
    grid = np.indices((side,) * 3).reshape(3, -1).T[:count] * spacing + rng.uniform(-0.5, 0.5, (count, 3))
    turns = Rotation.random(count, rng).as_matrix()
    return np.round((shape - shape.mean(axis=0)) @ turns.mT + grid[:, None], 3)


def write_chg(path, charges=CHARGES, elements=ELEMENTS, shape=SHAPE):
    rows = zip(elements, shape.tolist(), np.asarray(charges).tolist(), strict=True)
    path.write_text("".join(f"{element} {x!r} {y!r} {z!r} {q!r}\n" for element, (x, y, z), q in rows))
    return path


def write_named(path, charges=CHARGES, names=NAMES):
    path.write_text("".join(f"{name} {q}\n" for name, q in zip(names, charges, strict=True)))
    return path


def xyz_text(positions, elements=ELEMENTS, box=None):
    """`elements` repeat."""
    atoms = np.reshape(positions, (-1, 3)).tolist()
    comment = "made by a test" if box is None else f'Lattice="{" ".join(map(str, np.ravel(box)))}"'
    rows = (f"{elements[n % len(elements)]} {x:.10f} {y:.10f} {z:.10f}\n" for n, (x, y, z) in enumerate(atoms))
    return f"{len(atoms)}\n{comment}\n{''.join(rows)}"


def write_xyz(path, *frames, **options):
    path.write_text("".join(xyz_text(positions, **options) for positions in frames))
    return path


def pdb_atom(name, residue, number, position, altloc=" ", chain="A"):
    x, y, z = position
    return f"HETATM    1  {name:<3}{altloc}{residue:<4}{chain}{number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00\n"


def pdb_text(positions, residue="FOR", first=1, names=NAMES):
    return "".join(
        pdb_atom(name, residue, number, atom)
        for number, site in enumerate(positions, first)
        for name, atom in zip(names, site, strict=True)
    )


def gro_text(positions, box):
    rows = [
        f"{number:5d}{'FOR':<5}{name:>5}{1:5d}{x:10.5f}{y:10.5f}{z:10.5f}\n"
        for number, site in enumerate(positions / 10, 1)
        for name, (x, y, z) in zip(NAMES, site, strict=True)
    ]
    edges = np.asarray(box)[[0, 1, 2, 0, 0, 1, 1, 2, 2], [0, 1, 2, 1, 2, 0, 2, 0, 1]] / 10
    return f"made by a test\n{len(rows)}\n{''.join(rows)}{' '.join(map(str, edges))}\n"


def wrapped(positions, box):
    return positions @ np.linalg.inv(box) % 1.0 @ box


def as_matrix(results, frame=0):
    matrix = np.zeros((results.sizes["site"],) * 2)
    i, j = results["i"].values - 1, results["j"].values - 1
    matrix[i, j] = matrix[j, i] = results["coupling"].values[frame]
    return matrix


def csv_rows(text):
    return list(csv.DictReader(io.StringIO(text)))
