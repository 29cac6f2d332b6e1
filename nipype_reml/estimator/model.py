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
from nipype_reml.estimator.contrasts import contrast_over_runs, items_of, named_contrasts
from nipype_reml.estimator.designs import run_design
from nipype_reml.estimator.images import FittedSpace
from nipype_reml.estimator.masking import fitted_masker, masked_series
from nipype_reml.estimator.results import Unavailable, VoxelResults, labels_and_results
from nipype_reml.estimator.runs import FittedRun, cached_fit
from nipype_reml.estimator.settings import checked_settings
from nipype_reml.io.nibabel_images import on_one_grid, open_image

if TYPE_CHECKING:
    from nipype_reml.estimator.reporting import Report

_OUTPUT_TYPES = ("z_score", "stat", "p_value", "effect_size", "effect_variance", "all")
# The arguments from which a design matrix is built, if none is given.
_DESIGN_ARGUMENTS = [
    "events",
    "confounds",
    "slice_time_ref",
    "hrf_model",
    "fir_delays",
    "min_onset",
    "drift_model",
    "high_pass",
    "drift_order",
]


class _NotFitted(Unavailable, NotFittedError):
    pass


def _for_each_run(value: Any, n_runs: int, name: str) -> list[Any]:
    values = [None] * n_runs if value is None else items_of(value)
    if len(values) != n_runs:
        raise InputError(
            f"{name} has {counted(len(values), 'item')}, but run_imgs has {counted(n_runs, 'run')}"
        )
    return values


def _warn_of_unused(arguments: Mapping[str, Any]) -> None:
    defaults = FirstLevelModel().get_params()
    # Compared as text, because a value may be an array or a DataFrame.
    unused = [name for name in _DESIGN_ARGUMENTS if str(arguments[name]) != str(defaults.get(name))]
    if unused:
        log.warning(
            "these arguments have no effect when design_matrices is given: %s", listed(unused)
        )


class FirstLevelModel(NilearnModel):
    """nilearn's first-level model, with this package's noise models, contrasts and report.

    It derives from nilearn's class and takes the same arguments. nilearn builds the design matrices
    and the mask. Each run is fitted separately, and a contrast is averaged over the runs. The
    arguments are checked when `fit` is called. For what differs from nilearn, see docs/python.md.

    Parameters
    ----------
    t_r : float, optional
        The repetition time in seconds. It is needed to build a design matrix from events, and by
        the noise models "auto" and "ar:aicc".
    slice_time_ref : float, default=0.0
        The moment within each volume at which the regressors are sampled, as a fraction of the
        repetition time from 0 to 1. Give 0.5 if slice timing was corrected to the middle of the
        volume.
    hrf_model : str, callable, list of callable or None, default="glover"
        The haemodynamic response that the events are convolved with. It is "glover" or "spm", each
        of which may be followed by "+ derivative" or "+ derivative + dispersion"; "fir", for a
        finite impulse response model; or None, for no convolution. A function of your own takes the
        repetition time and an oversampling factor, and returns the sampled response.
    drift_model : {"cosine", "polynomial", None}, default="cosine"
        The regressors that model slow drift. A constant is added in every case.
    high_pass : float, default=0.01
        For cosine drift, the cutoff of the high-pass filter in Hz.
    drift_order : int, default=1
        For polynomial drift, the highest degree.
    fir_delays : array-like of int, optional
        For ``hrf_model="fir"``, the delays after each onset that get a regressor, in volumes. The
        default is ``[0]``.
    min_onset : float, default=-24
        The earliest time at which events are modelled, in seconds from the first volume.
    mask_img : path-like, Nifti1Image, SurfaceImage, NiftiMasker, SurfaceMasker or False, optional
        The voxels to fit. By default a brain mask is computed from the runs' mean images, and on a
        surface every vertex is fitted. False fits every voxel. If the mask is on another grid, the
        runs are resampled to it. A masker's own smoothing and resampling replace the model's.
    target_affine : ndarray of shape (3, 3) or (4, 4), optional
        Resample volumes to this affine before the fit.
    target_shape : tuple of three int, optional
        With ``target_affine``, the shape to resample to.
    smoothing_fwhm : float, optional
        Smooth the data with a Gaussian kernel of this full width at half maximum, in mm. By default
        they are not smoothed.
    memory : path-like or joblib.Memory, optional
        A folder in which to cache each run's fit, and the masker's work. By default nothing is
        cached.
    memory_level : int, default=1
        With ``memory``, a higher level makes nilearn's masker cache more of its steps. The fits are
        cached at any level.
    standardize : bool, "zscore_sample" or "psc", default=False
        Convert each voxel's time series to z scores (True or
        "zscore_sample") or to percent signal change ("psc"). It has no effect unless
        ``signal_scaling`` is False.
    signal_scaling : 0, 1, (0, 1) or False, default=0
        Scale each run to percent signal change: of each voxel's mean over time (0), of each
        volume's mean over the voxels (1), or of the run's grand mean (both axes). False leaves the
        data in their own units.
    noise_model : str, default="arma11"
        The model of serial correlation that is used for prewhitening: "ols" for none; any ``noise``
        of `nipype_reml.fit`, such as "arma11", "ar1" or "auto"; or nilearn's "ar2", "ar3" and so
        on. See docs/noise.md.
    verbose : int, default=0
        If it is not 0, a line is printed to standard error as each run is fitted.
    n_jobs : int, default=1
        The number of threads. -1 takes all the CPUs that this process may use, or OMP_NUM_THREADS
        if that is set, and -2 one fewer.
    minimize_memory : bool, default=True
        Discard the time series after the fit. Set it to False if you need `residuals_`,
        `predicted_` or `r_square_`.
    subject_label : str, optional
        The subject's name. It is the report's default title, and nilearn's second-level model
        identifies the subject by it.
    random_state : object, optional
        It has no effect, because nothing in the fit is random.
    reports : bool, default=True
        If it is False, `generate_report` returns an empty page.

    Attributes
    ----------
    design_matrices_ : list of DataFrame
        Each run's design matrix, without the rows of censored volumes.
    n_elements_ : int
        The number of voxels or vertices in the mask.
    fir_delays_ : array-like of int
        ``fir_delays``, or ``[0]`` if none were given.

    See Also
    --------
    nipype_reml.first_level_from_bids : Makes a model for each subject of a BIDS dataset.
    nipype_reml.fit : The same fit for arrays.
    nilearn.glm.first_level.FirstLevelModel : The class that this one replaces.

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
        """Get the arguments of the constructor.

        Parameters
        ----------
        deep : bool, default=True
            It has no effect: the parameters of a masker in ``mask_img`` are never included.

        Returns
        -------
        dict
            The value of each argument, by name.
        """
        return super().get_params(deep=False)

    def set_params(self, **parameters: Any) -> "FirstLevelModel":
        """Change arguments of the constructor. Call `fit` again for them to take effect.

        Parameters
        ----------
        **parameters
            The new values, by name.

        Returns
        -------
        FirstLevelModel
            This model.
        """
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
        """Fit the model to each run of one subject.

        For several runs, give each of the first five arguments as a list with an item for each run.

        Parameters
        ----------
        run_imgs : path-like, Nifti1Image or SurfaceImage, or a list of them
            The preprocessed runs, all on one grid. A run that consists of 3D images is a list
            within the list.
        events : DataFrame or path-like, or a list of them, optional
            The events, with the columns ``onset`` and ``duration`` in seconds, ``trial_type`` for
            the condition, and optionally ``modulation`` for each event's amplitude. Give either
            this or ``design_matrices``.
        confounds : DataFrame, ndarray or path-like, or a list of them, optional
            Nuisance regressors to add to the design matrix, with a row for every volume and no
            missing values.
        sample_masks : array-like of int or bool, or a list of them, optional
            The volumes to keep, as increasing numbers from 0 or as a Boolean mask. The others are
            censored, and the noise model allows for the gaps.
        design_matrices : DataFrame, ndarray or path-like, or a list of them, optional
            A complete design matrix, with a row for every volume. With it, ``events``,
            ``confounds`` and the model's settings for the response and the drift have no effect.
        bins : int, default=100
            It has no effect, because the noise parameters are not binned as they are in nilearn.

        Returns
        -------
        FirstLevelModel
            This model, fitted.

        Raises
        ------
        InputError
            If an argument of this method or of the constructor cannot be used.
        """
        parameters = self.get_params()
        with collected_warnings() as notes:
            settings = checked_settings(parameters)
            if bins != 100:
                log.warning("bins has no effect, because the noise parameters are not binned")
            if events is None and design_matrices is None:
                raise InputError("give either events or design_matrices")
            if design_matrices is not None:
                _warn_of_unused(parameters | {"events": events, "confounds": confounds})
                events = confounds = None
            images = items_of(run_imgs)
            given = {
                "events": events,
                "confounds": confounds,
                "design_matrices": design_matrices,
                "sample_masks": sample_masks,
            }
            by_run = [_for_each_run(value, len(images), name) for name, value in given.items()]

            opened = [open_image(image, f"run {number}") for number, image in enumerate(images)]
            datasets = on_one_grid(opened)
            designs = []
            for dataset, *tables in zip(datasets, *by_run, strict=True):
                with about(dataset.name):
                    designs.append(run_design(len(dataset), parameters, *tables))
            whole = FittedSpace.of(images[0], datasets[0].space)
            masker = fitted_masker(parameters, datasets, whole)
        geometry = FittedSpace.of_mask(masker.mask_img_)
        runs: list[FittedRun | None] = []
        for dataset, design in zip(datasets, designs, strict=True):
            with about(dataset.name), serial_blas():
                if design.has_dof:
                    # The series get no name here, so that they are freed before the next are read.
                    run = cached_fit(
                        self.memory,
                        masked_series(dataset, whole, masker, geometry, design.kept),
                        dataset.name,
                        geometry,
                        design,
                        settings,
                        not self.minimize_memory,
                    )
                    runs.append(run)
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
        self._unused = () if design_matrices is None else _DESIGN_ARGUMENTS
        self.masker_ = masker
        self.design_matrices_ = [design.table for design in designs]
        self.n_elements_ = len(geometry.voxels)
        self.fir_delays_ = [0] if self.fir_delays is None else self.fir_delays
        self._remember_files(images)
        return self

    def compute_contrast(
        self, contrast_def: Any, stat_type: str | None = None, output_type: str = "z_score"
    ) -> Any:
        """Test a contrast, averaged over the runs, and return its map.

        Parameters
        ----------
        contrast_def : str, array-like or dict, or a list of them
            An expression in the column names of the design matrix, such as "face - house"; a weight
            for each column; or weights by name. If there are too few weights, the rest are zero,
            with a warning. For an F test, give a 2D array, or join expressions with ``;``. A list
            gives each run its own contrast.
        stat_type : {"t", "F"}, optional
            The test. By default it is t for one row of weights, and F for several.
        output_type : str, default="z_score"
            The map to return: "z_score"; "stat", which is t or F; "p_value", which is one-sided
            (the upper tail) and uncorrected; "effect_size"; "effect_variance"; or "all".

        Returns
        -------
        Nifti1Image, SurfaceImage or dict
            The map, which is zero outside the mask. For "all", a dict of the five maps by those
            names.

        Raises
        ------
        InputError
            If the model is not fitted, or no run can estimate the contrast.
        """
        if output_type not in _OUTPUT_TYPES:
            raise InputError(
                f"output_type must be one of {listed(_OUTPUT_TYPES)}, not {output_type!r}"
            )
        self._require_fitted()
        test = contrast_over_runs(self._runs, contrast_def, stat_type, self._settings.jobs)
        maps = test.maps()
        if output_type == "all":
            return {name: self._geometry.image(values) for name, values in maps.items()}
        return self._geometry.image(maps[output_type])

    @cached_property
    def masker_(self) -> Any:
        """nilearn's fitted `NiftiMasker` or `SurfaceMasker`."""
        # `fit` sets this attribute, so only a model that release 0.2.0 pickled gets here.
        self._require_fitted()
        masker_class = NiftiMasker if self._geometry.mesh is None else SurfaceMasker
        mask = self._geometry.image(np.ones(self.n_elements_, np.int8))
        return masker_class(mask, smoothing_fwhm=self._settings.smoothing).fit()

    @property
    def mask_img_(self) -> Any:
        """The mask that was used, as an image."""
        return self.masker_.mask_img_

    @cached_property
    def _by_label(self) -> list[tuple[np.ndarray, dict[Any, VoxelResults]]]:
        self._require_fitted()
        return [labels_and_results(run, self._geometry.in_maskers_order()) for run in self._runs]

    @property
    def labels_(self) -> list[np.ndarray]:
        """For each run, an array with the key in `results_` of each voxel of the mask.

        A key is the voxel's noise parameters, as text. Every key is 0.0 for "ols", and for noise
        models in which each voxel has its own parameters, such as "ar2" and "auto".
        """
        return [labels for labels, _ in self._by_label]

    @property
    def results_(self) -> list[dict[Any, VoxelResults]]:
        """For each run, a dict with the fit of the voxels that share each key of `labels_`.

        Its values are `nipype_reml.estimator.results.VoxelResults`.
        """
        return [results for _, results in self._by_label]

    def _images(self, name: str) -> list[Any]:
        self._require_fitted()
        images = []
        for run, design in zip(self._runs, self.design_matrices_, strict=True):
            n_volumes = 1 if name == "r_square" else len(design)
            values = np.zeros((n_volumes, self.n_elements_))
            if run:
                values[:] = getattr(VoxelResults(run, np.arange(self.n_elements_)), name)
            images.append(self._geometry.image(values))
        return images

    @property
    def residuals_(self) -> list[Any]:
        """For each run, an image of the scaled data minus `predicted_`.

        Censored volumes are left out. It needs ``minimize_memory=False``.
        """
        return self._images("residuals")

    @property
    def predicted_(self) -> list[Any]:
        """For each run, an image of the fitted time series, without prewhitening.

        Censored volumes are left out. It needs ``minimize_memory=False``.
        """
        return self._images("predicted")

    @property
    def r_square_(self) -> list[Any]:
        """For each run, an image of R², the variance of `predicted_` over that of the data.

        It needs ``minimize_memory=False``.
        """
        return self._images("r_square")

    @property
    def residuals(self) -> list[Any]:
        """The name of `residuals_` before nilearn 0.13."""
        return self.residuals_

    @property
    def predicted(self) -> list[Any]:
        """The name of `predicted_` before nilearn 0.13."""
        return self.predicted_

    @property
    def r_square(self) -> list[Any]:
        """The name of `r_square_` before nilearn 0.13."""
        return self.r_square_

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
        """Make an HTML report with thresholded z maps, cluster tables and each run's diagnostics.

        See docs/reports.md for how to read it.

        Parameters
        ----------
        contrasts : dict, list, str or array-like, optional
            The contrasts to show, each in a form that `compute_contrast` takes. The keys of a dict
            are their titles, and each row of a 2D array is a separate contrast. The default is the
            contrasts that nilearn's ``save_glm_to_bids`` last wrote, if any.
        first_level_contrast : None
            It has no effect. nilearn uses it only for second-level models.
        title : str, optional
            The title of the page. The default is ``subject_label``, or else "First-level model".
        bg_img : path-like, Nifti1Image, SurfaceImage or "MNI152TEMPLATE", optional
            The image that the maps are drawn over. The default is the mean functional image. For a
            surface, only the mesh of this image is used.
        threshold : float, optional
            With ``height_control=None``, the z that a voxel must reach. The default is 3.09.
        alpha : float, default=0.001
            The significance level that ``height_control`` applies.
        cluster_threshold : int, default=0
            Hide clusters with fewer voxels than this.
        height_control : {"fpr", "fdr", "bonferroni", None}, default="fpr"
            The correction for multiple comparisons: none ("fpr"), the false discovery rate, or
            Bonferroni's. None applies ``threshold`` instead.
        two_sided : bool, default=False
            Test negative effects as well as positive ones. An F test always uses its upper tail.
        min_distance : float, default=8.0
            The least distance, in mm, between the peaks that the table lists for one cluster.
        plot_type : {"slice", "glass"}, default="slice"
            Draw slices, or a glass brain. It has no effect on a surface, nor have the next two.
        cut_coords : int or sequence of float, optional
            The number of slices, or their coordinates in mm, as `nilearn.plotting.plot_stat_map`
            takes them.
        display_mode : str, optional
            The direction of the slices, such as "x", "z" or "ortho"; or the views of
            `nilearn.plotting.plot_glass_brain`, by default "lzry".
        report_dims : tuple of two int, default=(800, 800)
            The width and height, in pixels, of the frame that shows the page in a notebook.

        Returns
        -------
        Report
            The page. It is empty, with a warning, if the model is not fitted or has
            ``reports=False``.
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
        display = Display(
            height_control,
            alpha,
            threshold,
            cluster_threshold,
            two_sided,
            min_distance,
            bg_img,
            plot_type,
            cut_coords,
            display_mode,
        )
        if contrasts is None:
            contrasts = self._saved_contrasts
        definitions = named_contrasts(contrasts)
        tests = {}
        with collected_warnings() as notes:
            for name, definition in definitions.items():
                tests[name] = contrast_over_runs(self._runs, definition, None, self._settings.jobs)
        shown = self._shown_parameters()
        parameters = [f"{name}={shown[name]}" for name in shown if name not in self._unused]
        with serial_blas():
            report = model_report(
                title,
                ", ".join(parameters),
                self._runs,
                self._geometry,
                self._settings,
                tests,
                display,
                warnings=[*self._notes, *unused, *notes],
            )
        return report.resize(*report_dims)
