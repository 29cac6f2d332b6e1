"""nilearn's ``first_level_from_bids``, with our models."""

import inspect
from typing import Any

from nilearn.glm import first_level

from nipype_reml.estimator.model import FirstLevelModel


def first_level_from_bids(*arguments: Any, **keywords: Any) -> tuple[list[Any], ...]:
    """Find each subject's runs in a BIDS dataset, and make a `FirstLevelModel` for them.

    nilearn's function of the same name finds the files. The models are not fitted yet.

    Parameters
    ----------
    *arguments
        ``dataset_path``, the root of the BIDS dataset; ``task_label``, the task as it is written in
        the file names; and optionally ``space_label``, the space of the preprocessed images.
    **keywords
        Any parameter of `nilearn.glm.first_level.first_level_from_bids`, which describes them all.
        ``sub_labels``, ``exclude_subjects`` and ``img_filters`` choose the subjects and files.
        ``derivatives_folder`` says where the preprocessed data are. Those that start with
        ``confounds_`` choose the confounds. The parameters of `FirstLevelModel` are passed to each
        model, and ``t_r`` and ``slice_time_ref`` are read from the sidecars if you leave them out.
        Unlike in nilearn, the default ``noise_model`` is "arma11", and ``mask_img="derivatives"``
        gives each subject their own mask.

    Returns
    -------
    models : list
        A `FirstLevelModel` for each subject.
    run_imgs, events, confounds : list
        For each subject, the argument of that name for `FirstLevelModel.fit`.

    See Also
    --------
    nipype_reml.bids.init_bids_wf : Runs the whole BIDS app, and writes derivatives.
    """
    find = first_level.first_level_from_bids
    given = inspect.signature(find).bind(*arguments, **keywords).arguments
    given |= given.pop("kwargs", {})
    given.setdefault("noise_model", "arma11")
    nilearn_models, *fit_arguments = find(**given)
    models = [FirstLevelModel(**model.get_params(deep=False)) for model in nilearn_models]
    if isinstance(given.get("mask_img"), str) and given["mask_img"] == "derivatives":
        # nilearn 0.14 gives every model the first subject's mask, so ask for each other one alone.
        for model in models[1:]:
            one_subject = given | {"sub_labels": [model.subject_label]}
            (subject_model,) = find(**one_subject)[0]
            model.mask_img = subject_model.mask_img
    return models, *fit_arguments
