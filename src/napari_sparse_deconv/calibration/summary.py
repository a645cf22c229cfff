"""A calibration's figures, in words."""

from collections.abc import Sequence

from napari_sparse_deconv.calibration.beads.finding import count_reasons
from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.quality.wavefront import (
    named_terms,
    strehl_ratio,
    wavefront_error,
)
from napari_sparse_deconv.calibration.settings import CameraSettings
from napari_sparse_deconv.image.errors import counted
from napari_sparse_deconv.image.settings import settings_of
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.optical.diffraction import DiffractionModel
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.shift import shift_in_words

_PAPERS = ("sg", "gm-grid")  # the models whose figures are compared with those of Samuylov et al.
_TERMS_NAMED = 3


def figures_of(fit: ChannelFit) -> dict[str, str]:
    """Each figure by its title, the most telling first."""
    axes = ", ".join("zyx"[-len(fit.spacing) :])
    left_out = f"; left out: {count_reasons([b.reason for b in fit.rejected])}" * bool(fit.rejected)
    evidence, camera = fit.evidence, fit.camera
    ideal, long_axis = evidence.ideal_fwhm, evidence.widths.long_axis
    ratios = evidence.widths.median / ideal if ideal else ()
    errors = ", ".join(f"{1000 * error:.0f}" for error in fit.fwhm_error)
    figures = {
        "Beads": f"{len(fit.beads)} used{left_out}",
        f"Measured FWHM {axes}": f"{_nanometres(fit.fwhm)} (± {errors})",
        "FWHM of a perfect lens": ideal
        and f"{_nanometres(ideal)} ({evidence.microscope.title.lower()})",
        "Beads over a perfect lens": ideal and " × ".join(f"{ratio:.2f}" for ratio in ratios),
        "Tilt": long_axis
        and f"{long_axis[0]:.0f}° from z"
        + f", and {_nanometres(long_axis[1:])} long" * (evidence.widths.foreshortening > 1.02),
        **_shift_figures(fit),
        "Model": _model(fit),
        **(_lens_figures(fit, fit.psf) if isinstance(fit.psf, OpticalModel) else {}),
        "Misfit": f"{fit.misfit(fit.final):.2f} (1 if only noise is left)",
        "Gaussian of the whole box": _sigmas(fit.gaussian) if fit.model in _PAPERS else None,
        "Gaussian in theory": fit.model in _PAPERS and fit.theoretical and _sigmas(fit.theoretical),
        f"Box {axes}": " × ".join(f"{side:.3g}" for side in fit.box) + " µm",
        "Camera": f"background {camera.background:.4g}, gain {camera.gain:.3g}, "
        f"noise sigma {camera.noise_sigma:.3g} counts ({_camera_origin(fit)})",
    }
    return {title: text for title, text in figures.items() if isinstance(text, str)}


def summarise_calibration(fit: ChannelFit) -> str:
    return "\n".join(f"{title}: {text}" for title, text in figures_of(fit).items())


def _shift_figures(fit: ChannelFit) -> dict[str, str]:
    if fit.shift is None:
        return {}
    shift, ndim = fit.shift.shift, len(fit.spacing)
    words = shift_in_words(shift, ndim == 3)
    return {
        "Chromatic shift": f"{words}, from {counted(len(fit.shift.places), 'bead')}",
        "Shift left over": f"{_nanometres(shift.residual_um[-ndim:])} (root mean square)",
    }


def _model(fit: ChannelFit) -> str:
    words = fit.model
    if fit.model.startswith("gm"):
        words += (
            f" with {counted(fit.chosen.kernels, 'kernel')} (Gaussian spots that add up to the PSF)"
        )
    if isinstance(fit.psf, DiffractionModel):
        values = ((s.title, getattr(fit.psf, s.name)) for s in settings_of(type(fit.psf)))
        known = ", ".join(f"{title} {value:.4g}" for title, value in values if value is not None)
        words += f" ({fit.psf.title}: {known})"
    return words + ", and a fitted lens for the defocused light" * (fit.cone is not None)


def _lens_figures(fit: ChannelFit, lens: OpticalModel) -> dict[str, str]:
    terms = sorted(named_terms(lens).items(), key=lambda term: -abs(term[1]))[:_TERMS_NAMED]
    figures = {
        "Strehl ratio": f"{strehl_ratio(lens):.2f} (1 is perfect; 0.8 or more is good)",
        "Wavefront error": f"{wavefront_error(lens):.3f} waves, most of it "
        + ", ".join(f"{title.lower()} {amount:+z.3f}" for title, amount in terms),
        "Lens": f"{lens.aperture_used:.0%} of the aperture used, apodisation "
        f"{lens.apodisation:.2f}, z scale {lens.z_scale:.2f}, further blur "
        f"{_nanometres([lens.blur_um or 0])}",
    }
    if fit.settings.bead_diameter_um is None:
        diameter = _nanometres([fit.chosen.diameter]) if fit.chosen.diameter else "too small to see"
        figures["Bead diameter"] = f"{diameter} (a rough fit; give it if you know it)"
    return figures


def _camera_origin(fit: ChannelFit) -> str:
    given = [
        name for name in CameraSettings.model_fields if getattr(fit.settings, name) is not None
    ]
    if len(given) in (0, len(CameraSettings.model_fields)):
        return "given" if given else "estimated"
    return f"{' and '.join(given).replace('_', ' ')} given, the rest estimated"


def _nanometres(lengths: Sequence[float]) -> str:
    return " × ".join(f"{1000 * length:.0f}" for length in lengths) + " nm"


def _sigmas(gaussian: Gaussian) -> str:
    axial = f", z {_nanometres([gaussian.sigma_z_um])}" if gaussian.sigma_z_um else ""
    return f"sigma xy {_nanometres([gaussian.sigma_xy_um])}{axial}"
