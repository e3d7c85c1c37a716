"""The report's sections for an aggregate."""

from typing import Any

import numpy as np

from gpuexc.engine.couplings.frenkel import DEFAULT_FWHM, frenkel
from gpuexc.export.cells import format_numbers
from gpuexc.export.plots.aggregates import pair_blocks, plot_coupling_distance, plot_coupling_map, plot_exciton_spectrum
from gpuexc.export.report.page import Page
from gpuexc.model.errors import InputError

_MOST_PAIRS = 20
_MOST_DIAGONALISED = 1000
#: Frames times the larger of sites^2 and pairs, past which the spectrum is averaged over a sample of frames.
_SPECTRUM_WORK = 1e7
_NOMINAL_ENERGY = 50_000.0  # 1/cm; high enough for any band to lie above the ground state


def add_couplings(page: Page, couplings: Any, given: Any, site_energies: Any) -> None:
    """`couplings` is the open form of `given`."""
    n_frames, threshold = len(couplings["frame"]), couplings.attrs["threshold"]
    page.paragraph(
        f"{len(couplings['site_name']):,} sites, {n_frames:,} frame{'s' * (n_frames > 1)}, "
        f"{len(couplings['i']):,} pairs"
        f"{f' at or above {threshold:g} cm⁻¹' if threshold else ''}; method {couplings.attrs['method']}, "
        f"dielectric constant {couplings.attrs['epsilon']:g}.{' Values are means over the frames.' * (n_frames > 1)}"
    )
    page.heading("Couplings")
    page.figures(
        [("coupling-map", plot_coupling_map(couplings)), ("coupling-distance", plot_coupling_distance(couplings))]
    )
    if len(couplings["i"]):
        _add_strongest(page, couplings)
    page.heading("Exciton spectrum")
    try:
        _add_spectrum(page, couplings, given, site_energies)
    except InputError as error:
        if site_energies:
            raise
        page.paragraph(f"There is no spectrum: {error}")


def _add_strongest(page: Page, couplings: Any) -> None:
    best = np.empty((5, 0))
    for block in pair_blocks(couplings, "i", "j", "distance_mean", "coupling_mean", "coupling_std"):
        best = np.concatenate([best, block], axis=1)
        best = best[:, np.argsort(-np.hypot(best[3], best[4]), kind="stable")[:_MOST_PAIRS]]
    stored = couplings["site_name"]
    names = stored.asstr()[:] if hasattr(stored, "asstr") else stored.values
    i, j = best[:2].astype(int)
    columns = [("i", "", True), ("j", "", True), ("site i", "", False), ("site j", "", False)]
    columns += [
        ("distance (Å)", "between the centres", True),
        ("J (cm⁻¹)", "", True),
        ("spread (cm⁻¹)", "over frames", True),
    ]
    cells = [i, j, names[i - 1], names[j - 1], *(format_numbers(values, "%.2f") for values in best[2:])]
    count = len(columns) - (len(couplings["frame"]) == 1)
    page.heading("The strongest pairs")
    page.table(columns[:count], zip(*cells[:count], strict=True))


def _add_spectrum(page: Page, couplings: Any, given: Any, site_energies: Any) -> None:
    n_sites, n_frames = len(couplings["site_name"]), len(couplings["frame"])
    nominal = not site_energies and "site_energy" not in couplings
    options: dict[str, Any] = {
        "site_energies": _NOMINAL_ENERGY if nominal else site_energies,
        "diagonalise": n_sites <= _MOST_DIAGONALISED,
    }
    affordable = max(1, int(_SPECTRUM_WORK / max(n_sites**2, 1000)))
    frames = (
        [None] if n_frames <= affordable else np.linspace(0, n_frames - 1, min(affordable, 50)).astype(int).tolist()
    )
    spectra = [frenkel(given, frame=frame, **options)[["absorption", "cd"]] for frame in frames]
    grid = np.unique(np.concatenate([one["wavenumber"] for one in spectra]))
    mean = {"wavenumber": grid - nominal * _NOMINAL_ENERGY}
    for name in ("absorption", "cd"):
        mean[name] = np.mean([np.interp(grid, one["wavenumber"], one[name], 0, 0) for one in spectra], axis=0)

    notes = [f"Gaussian lines {DEFAULT_FWHM:g} cm⁻¹ wide."]
    if frames != [None]:
        notes.append(f"From {len(frames)} of the {n_frames:,} frames; `gpuexc frenkel` averages them all.")
    if nominal:
        notes.append("All sites are taken to have one energy; --site-energies gives true wavenumbers and CD.")
        mean["absorption"] /= mean["absorption"].max() or 1
    page.paragraph(" ".join(notes))
    figures = [("absorption", plot_exciton_spectrum(mean))]
    if nominal:
        figures[0][1].set(xlabel="shift from the site energy (cm⁻¹)", ylabel="relative absorption")
    elif np.abs(mean["cd"]).max() > 1e-9 * mean["absorption"].max():
        figures.append(("cd", plot_exciton_spectrum(mean, "cd")))
    page.figures(figures)
