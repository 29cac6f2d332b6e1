"""All that we use of nilearn's private names. Only reports and ``save_glm_to_bids`` need them.

If a later nilearn lacks one, only the feature that needs it fails, and says why.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import nilearn
from nilearn.glm import first_level

from nipype_reml.errors import InputError


@contextmanager
def _needed_by(feature: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError) as error:
        raise InputError(
            f"{feature} needs a private part of nilearn, which version {nilearn.__version__} "
            f"lacks ({error}). Install a version that nipype-reml supports, for example with: "
            "pip install 'nilearn==0.14.*'"
        ) from None


class NilearnModel(first_level.FirstLevelModel):
    """nilearn's model, with the private hooks that its reports and ``save_glm_to_bids`` use."""

    _saved_contrasts: Any

    def _remember_files(self, images: Sequence[Any]) -> None:
        """Keep the BIDS entities of each run, from which ``save_glm_to_bids`` names its files."""
        from nilearn.interfaces.bids import parse_bids_filename

        entities_by_run: Any = {}
        for number, image in enumerate(images):
            is_file = isinstance(image, str | os.PathLike)
            entities_by_run[number] = parse_bids_filename(image) if is_file else {}
        self._reporting_data = {"run_imgs": entities_by_run}

    def _make_stat_maps(self, contrasts: Any, output_type: str = "z_score", **_: Any) -> Any:
        """The maps that ``save_glm_to_bids`` writes. Its report will show the same contrasts."""
        self._saved_contrasts = contrasts
        with _needed_by("save_glm_to_bids"):
            make_maps = super()._make_stat_maps
        by_name = make_maps(contrasts, output_type)
        if output_type == "all":
            # nilearn 0.14 lists the clusters of the last map, so move z behind the variance.
            for maps in by_name.values():
                maps["z_score"] = maps.pop("z_score")
        return by_name

    def _shown_parameters(self) -> dict[str, Any]:
        """The constructor's arguments that nilearn's report lists."""
        with _needed_by("generate_report"):
            return dict(self._attributes_to_dict())

    def _checked_report_arguments(
        self,
        height_control: Any,
        threshold: Any,
        cluster_threshold: Any,
        min_distance: Any,
        cut_coords: Any,
        plot_type: Any,
        first_level_contrast: Any,
    ) -> tuple[Any, Any, list[str]]:
        """The threshold and the cuts as nilearn takes them, and its notes on unused arguments."""
        with _needed_by("generate_report"):
            from nilearn.glm._reporting_utils import (
                check_generate_report_input,
                sanitize_generate_report_input,
            )
        check_generate_report_input(height_control, cluster_threshold, min_distance, plot_type)
        threshold, cut_coords, _, unused = sanitize_generate_report_input(
            height_control, threshold, cut_coords, plot_type, first_level_contrast, self
        )
        return threshold, cut_coords, unused
