"""nilearn's AR(1) model on a subject of generators/shapes.py: nilearn_shapes.py STUDY OUT [OPTIONS]

Each run is fitted alone, and the runs' contrasts are summed, as nilearn's own class does.
"""

import argparse
import json
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast, expression_to_contrast_vector
from nilearn.glm.first_level import make_first_level_design_matrix, mean_scaling, run_glm

STATISTICS = ("effect_size", "effect_variance", "stat", "z_score", "p_value")


def series_of(image) -> np.ndarray:
    """Volumes × series."""
    if isinstance(image, nb.GiftiImage):
        return np.array([array.data for array in image.darrays])
    values = np.asarray(image.dataobj)
    return values if isinstance(image, nb.Cifti2Image) else values.reshape(-1, values.shape[-1]).T


def save(maps: np.ndarray, like, stem: Path) -> None:
    """Write maps × series in the format of ``like``."""
    maps = np.atleast_2d(maps).astype("f4")
    if isinstance(like, nb.GiftiImage):
        image = nb.GiftiImage(darrays=[nb.gifti.GiftiDataArray(each) for each in maps])
        image.to_filename(f"{stem}.func.gii")
    elif isinstance(like, nb.Cifti2Image):
        axes = nb.cifti2.ScalarAxis([stem.name] * len(maps)), like.header.get_axis(1)
        nb.Cifti2Image(maps, axes).to_filename(f"{stem}.dscalar.nii")
    else:
        nb.Nifti1Image(maps.T.reshape(*like.shape[:3], -1), like.affine).to_filename(
            f"{stem}.nii.gz"
        )


def design_of(path: Path, n_volumes: int, args: argparse.Namespace) -> pd.DataFrame:
    stem = "_".join(path.name.split("_")[:3])
    tr = json.loads(path.with_name(path.name.split(".")[0] + ".json").read_text())["RepetitionTime"]
    confounds = pd.read_csv(path.with_name(f"{stem}_desc-confounds_timeseries.tsv"), sep="\t")
    events = pd.read_csv(args.study / f"sub-01/func/{stem}_events.tsv", sep="\t")
    if args.trials:
        events["trial_type"] += [f"_trial{number}" for number in range(len(events))]
    model = (
        {"hrf_model": "fir", "fir_delays": range(args.fir)} if args.fir else {"hrf_model": "spm"}
    )
    times = tr * np.arange(n_volumes)
    return make_first_level_design_matrix(
        times, events, high_pass=1 / 128, add_regs=confounds, **model
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--contrast", nargs="*", default=[])
    parser.add_argument("--fir", type=int, help="write each condition's betas at this many delays")
    parser.add_argument("--trials", action="store_true", help="write each trial's beta")
    args = parser.parse_args()
    for number, side in enumerate(("*hemi-L*.gii", "*hemi-R*.gii", "*.nii")):
        totals = {}
        betas = []
        for path in sorted(args.study.glob(f"prep/sub-01/func/{side}")):
            image = nb.load(path)
            series = series_of(image)
            design = design_of(path, len(series), args)
            labels, results = run_glm(mean_scaling(series)[0], design.to_numpy())
            for name, expression in (text.split("=") for text in args.contrast):
                weights = expression_to_contrast_vector(expression, design.columns)
                tested = compute_contrast(labels, results, weights)
                totals[name] = totals[name] + tested if name in totals else tested
            if args.fir or args.trials:
                is_response = design.columns.str.match("c[0-9]")
                betas.append(np.empty((is_response.sum(), series.shape[1]), "f4"))
                for label, result in results.items():
                    betas[-1][:, labels == label] = result.theta[is_response]
        for name, total in totals.items():
            for statistic in STATISTICS:
                save(getattr(total, statistic)(), image, args.out / f"{number}_{name}_{statistic}")
        if betas:
            save(
                np.mean(betas, axis=0) if args.fir else np.vstack(betas), image, args.out / "betas"
            )


if __name__ == "__main__":
    main()
