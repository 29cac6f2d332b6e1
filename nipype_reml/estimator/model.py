"""The first-level model for people who know nilearn's."""

import inspect
import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from nilearn.maskers import NiftiMasker, SurfaceMasker
from sklearn.exceptions import NotFittedError

from nipype_reml.engine.threads import serial_blas
from nipype_reml.errors import (
    InputError,
    about,
    collected_warnings,
    counted,
    listed,
    log,
    refusals_as_input_errors,
)
from nipype_reml.estimator._compat import NilearnModel
from nipype_reml.estimator.contrasts import by_name, items_of, tested
from nipype_reml.estimator.designs import run_design
from nipype_reml.estimator.images import FittedSpace
from nipype_reml.estimator.masking import fitted_masker, masked
from nipype_reml.estimator.results import Unavailable, VoxelResults, labels_and_results
from nipype_reml.estimator.runs import FittedRun, cached_fit
from nipype_reml.estimator.settings import checked_settings
from nipype_reml.io.nibabel_images import on_one_grid, open_image

if TYPE_CHECKING:
    from nipype_reml.estimator.reporting import Report

_OUTPUT_TYPES = ("z_score", "stat", "p_value", "effect_size", "effect_variance", "all")
_FOR_THE_DESIGN = ["events", "confounds", "slice_time_ref", "hrf_model", "fir_delays", "min_onset"]
_FOR_THE_DESIGN += ["drift_model", "high_pass", "drift_order"]


class _NotFitted(Unavailable, NotFittedError):
    pass


def _for_each_run(value: Any, n_runs: int, name: str) -> list[Any]:
    values = [None] * n_runs if value is None else items_of(value)
    if len(values) != n_runs:
        raise InputError(f"{name} has {len(values)} items, for {counted(n_runs, 'run')}")
    return values


def _warn_of_unused(arguments: Mapping[str, Any]) -> None:
    defaults = FirstLevelModel().get_params()
    if unused := [k for k in _FOR_THE_DESIGN if str(arguments[k]) != str(defaults.get(k))]:
        log.warning("not used beside design_matrices: %s", listed(unused))


class FirstLevelModel(NilearnModel):
    """nilearn's first-level model, with this package's noise models, contrasts and report.

    The arguments that are not listed here have nilearn's meaning. Each run is fitted alone.

    Parameters
    ----------
    noise_model : str
        "ols"; any model of `nipype_reml.fit`, such as "arma11", "ar1" or "auto"; or "ar2", "ar3"….
        "auto" needs ``t_r``.
    n_jobs : int
        Threads. -1 takes all the CPUs.
    random_state : optional
        Any value gives the same result, since nothing depends on chance.

    Attributes
    ----------
    design_matrices_ : list of DataFrame
        Each run's design, at the volumes that were kept.
    labels_, results_ : list
        For each run, a label for each of the masker's voxels; and by label, their ``theta``,
        ``dispersion`` and ``cov``.

    Examples
    --------
    >>> import nibabel, numpy as np, pandas
    >>> from nipype_reml import FirstLevelModel
    >>> events = pandas.DataFrame({"onset": [10, 70, 130], "duration": 20, "trial_type": "face"})
    >>> data = np.random.default_rng(0).normal(1000, 5, (4, 4, 4, 90))
    >>> data[..., np.isin(np.arange(90) % 30, range(8, 18))] += 20
    >>> image = nibabel.Nifti1Image(data, np.eye(4))
    >>> model = FirstLevelModel(t_r=2, mask_img=False).fit(image, events)
    >>> bool(model.compute_contrast("face").get_fdata().min() > 5)
    True
    """

    _notes: Sequence[str] = ()  # warnings that belong to no single run's fit
    _saved_contrasts: Mapping[str, Any] = {}
    _unused: Sequence[str] = ()  # arguments that had no effect, which the report leaves out

    def __init__(
        self,
        t_r: float | None = None,
        slice_time_ref: float = 0.0,
        hrf_model: Any = "glover",
        drift_model: str | None = "cosine",
        high_pass: float = 0.01,
        drift_order: int = 1,
        fir_delays: Any = None,
        min_onset: float = -24,
        mask_img: Any = None,
        target_affine: Any = None,
        target_shape: Any = None,
        smoothing_fwhm: float | None = None,
        memory: Any = None,
        memory_level: int = 1,
        standardize: Any = False,
        signal_scaling: Any = 0,
        noise_model: str = "arma11",
        verbose: int = 0,
        n_jobs: int = 1,
        minimize_memory: bool = True,
        subject_label: str | None = None,
        random_state: Any = None,
        reports: bool = True,
    ) -> None:
        given = dict(locals())
        super().__init__()
        _, *names = inspect.signature(FirstLevelModel.__init__).parameters
        self.__dict__.update({name: given[name] for name in names})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, and not those of a masker among them."""
        return super().get_params(deep=False)

    def set_params(self, **parameters: Any) -> "FirstLevelModel":
        """Change some of the constructor's arguments, and return the model."""
        with refusals_as_input_errors():
            return super().set_params(**parameters)

    def __sklearn_is_fitted__(self) -> bool:
        return "_runs" in vars(self)

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise _NotFitted("this FirstLevelModel is not fitted yet. Call fit first")

    def fit(
        self,
        run_imgs: Any,
        events: Any = None,
        confounds: Any = None,
        sample_masks: Any = None,
        design_matrices: Any = None,
        bins: int = 100,
    ) -> "FirstLevelModel":
        """Fit each run, and return the model. What cannot be used raises `InputError`.

        The arguments are nilearn's: one item, or a list with one for each run. The noise model
        allows for the gaps that ``sample_masks`` leave. ``bins`` is not used.
        """
        parameters = self.get_params()
        with collected_warnings() as notes:
            settings = checked_settings(parameters)
            if bins != 100:
                log.warning("bins is not used: the noise parameters are not binned")
            if events is None and design_matrices is None:
                raise InputError("give either events or design_matrices")
            if design_matrices is not None:
                _warn_of_unused(parameters | {"events": events, "confounds": confounds})
                events = confounds = None
            images = items_of(run_imgs)
            given = {"events": events, "confounds": confounds, "design_matrices": design_matrices}
            given["sample_masks"] = sample_masks
            by_run = [_for_each_run(value, len(images), name) for name, value in given.items()]

            datasets = on_one_grid([open_image(run, f"run {k}") for k, run in enumerate(images)])
            designs = []
            for dataset, *tables in zip(datasets, *by_run, strict=True):
                with about(dataset.name):
                    designs.append(run_design(len(dataset), parameters, *tables))
            whole = FittedSpace.of(images[0], datasets[0].space)
            masker = fitted_masker(parameters, datasets, whole)
        geometry = FittedSpace.of_mask(masker.mask_img_)
        runs: list[FittedRun | None] = []
        for dataset, design in zip(datasets, designs, strict=True):
            read = dataset, whole, masker, geometry, design.kept
            how = dataset.name, geometry, design, settings, not self.minimize_memory
            with about(dataset.name), serial_blas():
                if design.has_dof:
                    runs.append(cached_fit(self.memory, masked(*read), *how))
                else:
                    log.warning("%s is not fitted: it has no degrees of freedom", dataset.name)
                    runs.append(None)
            if self.verbose:
                print(f"Fitted run {len(runs)} of {len(datasets)}", file=sys.stderr)

        self.__dict__.pop("_by_label", None)
        self._runs = runs
        self._settings = settings
        self._geometry = geometry
        self._notes = notes
        self._saved_contrasts = {}
        self._unused = () if design_matrices is None else _FOR_THE_DESIGN
        self.masker_ = masker
        self.design_matrices_ = [design.table for design in designs]
        self.n_elements_ = len(geometry.voxels)
        self.fir_delays_ = [0] if self.fir_delays is None else self.fir_delays
        self._remember_files(images)
        return self

    def compute_contrast(
        self, contrast_def: Any, stat_type: str | None = None, output_type: str = "z_score"
    ) -> Any:
        """Test a contrast, averaged over the runs. The arguments and the maps are nilearn's.

        Expressions that are joined by ``;`` make an F test. p is the upper tail.
        """
        if output_type not in _OUTPUT_TYPES:
            raise InputError(f"output_type is one of {listed(_OUTPUT_TYPES)}, not {output_type!r}")
        self._require_fitted()
        maps = tested(self._runs, contrast_def, stat_type, self._settings.jobs).maps()
        if output_type == "all":
            return {name: self._geometry.image(values) for name, values in maps.items()}
        return self._geometry.image(maps[output_type])

    @cached_property
    def masker_(self) -> Any:
        """nilearn's fitted masker. It is rebuilt here for a model that release 0.2.0 pickled."""
        self._require_fitted()
        masker_class = NiftiMasker if self._geometry.mesh is None else SurfaceMasker
        mask = self._geometry.image(np.ones(self.n_elements_, np.int8))
        return masker_class(mask, smoothing_fwhm=self._settings.smoothing).fit()

    @property
    def mask_img_(self) -> Any:
        """The mask, as an image."""
        return self.masker_.mask_img_

    @cached_property
    def _by_label(self) -> list[tuple[np.ndarray, dict[Any, VoxelResults]]]:
        self._require_fitted()
        return [labels_and_results(run, self._geometry.in_maskers_order()) for run in self._runs]

    @property
    def labels_(self) -> list[np.ndarray]:
        """For each run, the key in `results_` of each of the masker's voxels."""
        return [labels for labels, _ in self._by_label]

    @property
    def results_(self) -> list[dict[Any, VoxelResults]]:
        """For each run, by label, the fit in the voxels that have that label."""
        return [results for _, results in self._by_label]

    def _images(self, name: str) -> list[Any]:
        self._require_fitted()
        images = []
        for run, design in zip(self._runs, self.design_matrices_, strict=True):
            values = np.zeros((1 if name == "r_square" else len(design), self.n_elements_))
            if run:
                values[:] = getattr(VoxelResults(run, np.arange(self.n_elements_)), name)
            images.append(self._geometry.image(values))
        return images

    @property
    def residuals_(self) -> list[Any]:
        """For each run, the scaled data less the predictions, at the kept volumes."""
        return self._images("residuals")

    @property
    def predicted_(self) -> list[Any]:
        """For each run, the design times the betas. Like the residuals, it is not whitened."""
        return self._images("predicted")

    @property
    def r_square_(self) -> list[Any]:
        """For each run, the variance of the predictions over that of the data."""
        return self._images("r_square")

    # The names in nilearn before 0.13.
    residuals = residuals_
    predicted = predicted_
    r_square = r_square_

    def generate_report(
        self,
        contrasts: Any = None,
        first_level_contrast: None = None,
        title: str | None = None,
        bg_img: Any = None,
        threshold: float | None = None,
        alpha: float = 0.001,
        cluster_threshold: int = 0,
        height_control: str | None = "fpr",
        two_sided: bool = False,
        min_distance: float = 8.0,
        plot_type: str = "slice",
        cut_coords: Any = None,
        display_mode: str | None = None,
        report_dims: tuple[int, int] = (800, 800),
    ) -> "Report":
        """Make a page with the thresholded z maps, their clusters, and each run's diagnostics.

        The arguments are nilearn's. Without ``bg_img``, the maps are drawn over the mean image.
        Without ``contrasts``, they are those that ``save_glm_to_bids`` wrote, if any.
        """
        from nipype_reml.estimator.reporting import empty_report, model_report
        from nipype_reml.report.z_maps import Display

        title = str(title or self.subject_label or "First-level model")
        if not self.__sklearn_is_fitted__():
            return empty_report(title, "the report is empty: the model is not fitted yet")
        if not self.reports:
            return empty_report(title, "the report is empty: the model has reports=False")
        with refusals_as_input_errors():
            threshold, cut_coords, unused = self._checked_report_arguments(
                height_control,
                threshold,
                cluster_threshold,
                min_distance,
                cut_coords,
                plot_type,
                first_level_contrast,
            )
        for message in unused:
            warnings.warn(message, stacklevel=2)
        thresholds = height_control, alpha, threshold, cluster_threshold, two_sided, min_distance
        display = Display(*thresholds, bg_img, plot_type, cut_coords, display_mode)
        named = by_name(self._saved_contrasts if contrasts is None else contrasts)
        with collected_warnings() as notes:
            tests = {k: tested(self._runs, named[k], None, self._settings.jobs) for k in named}
        arguments = self._shown_parameters().items()
        chosen = ", ".join(f"{k}={value}" for k, value in arguments if k not in self._unused)
        model = chosen, self._runs, self._geometry, self._settings
        with serial_blas():
            report = model_report(title, *model, tests, display, [*self._notes, *unused, *notes])
        return report.resize(*report_dims)
