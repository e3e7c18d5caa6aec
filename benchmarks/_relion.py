"""RELION's 2-D classes and 3-D model, run once and kept. They need ``apt-get install relion``."""

import json
import resource
import shutil
import subprocess

import mrcfile
import numpy as np
import starfile
from _common import machine
from _particles import mean_ctf

# The limits on significant poses and on resolution are there to make it faster.
SETTINGS = (
    "--iter 25 --ctf --tau2_fudge 2 --flatten_solvent --zero_mask --oversampling 1 --psi_step 12 "
    "--offset_range 5 --offset_step 2 --norm --scale --maxsig 25 --strict_highres_exp 12 --pad 2 "
    "--pool 30 --preread_images --dont_combine_weights_via_disc --random_seed 1"
)
# Those of its tutorial, for a model without a reference.
MODEL_SETTINGS = (
    "--sgd --denovo_3dref --ctf --K 1 --sym C1 --sgd_ini_iter 25 --sgd_inbetween_iter 100 "
    "--sgd_fin_iter 25 --sgd_write_iter 10 --sgd_ini_resol 35 --sgd_fin_resol 15 "
    "--sgd_ini_subset 100 --sgd_fin_subset 500 --flatten_solvent --zero_mask "
    "--dont_combine_weights_via_disc --preread_images --pool 3 --pad 2 --skip_gridding "
    "--particle_diameter 200 --oversampling 1 --healpix_order 1 --offset_range 6 --offset_step 4 "
    "--j 1 --random_seed 1"
)


def copy_as_float32(project, copy):
    """RELION 3.1 cannot read stacks of float16."""
    for path in project.rglob("*.mrcs"):
        target = copy / path.relative_to(project)
        target.parent.mkdir(parents=True, exist_ok=True)
        with mrcfile.open(path, permissive=True) as stack:
            mrcfile.write(target, stack.data.astype("float32"), True, stack.voxel_size)


def classify(project, star, K, diameter, threads, work):
    """Its seconds, version and STAR file."""
    settings = f"--K {K} --particle_diameter {diameter} --j {threads} {SETTINGS}"
    return _refine(project, star, settings, "run_it025_data.star", work)


def initial_model(project, star, work):
    """The same, for one volume on one thread. Its map is beside its STAR file."""
    return _refine(project, star, MODEL_SETTINGS, "run_it150_data.star", work)


def _refine(project, star, settings, output, work):
    """A run of the same kind in ``work`` is not repeated.

    The seconds are the processor's, for each thread. The clock's can only be more.
    """
    command = f"relion_refine --i particles.star --o ./run {settings}"
    record, run = work / "record.json", {"command": command, "machine": machine()}
    if record.exists() and run.items() <= (earlier := json.loads(record.read_text())).items():
        return earlier
    copy_as_float32(project, work)
    shutil.copyfile(star, work / "particles.star")
    words, before = command.split(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with (work / "log.txt").open("w") as log:
        subprocess.run(words, cwd=work, stdout=log, check=True)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    version = subprocess.check_output(["relion_refine", "--version"], text=True)
    run |= {
        "seconds": seconds / int(words[words.index("--j") + 1]),
        "version": " ".join(version.split()),
        "star": str(work / output),
    }
    record.write_text(json.dumps(run))
    return run


def reconstruct(project, star, symmetry="C1"):
    """The map that ``relion_reconstruct`` makes of the particles in class 1."""
    command = ["relion_reconstruct", "--i", star, "--o", "again.mrc", "--ctf", "--class", "1"]
    subprocess.run([*command, "--sym", symmetry], cwd=project, check=True, capture_output=True)
    return mrcfile.read(project / "again.mrc")


def correlations(project, out):
    """Of each class in the folder ``out`` with the mean of its particles as RELION aligns them.

    RELION applies no CTF here, so the class is filtered by its particles' mean one.
    """
    tables, found = starfile.read(out / "particles.star"), []
    rows, optics = tables["particles"], tables["optics"].iloc[0]
    for k, image in enumerate(mrcfile.read(out / "classes.mrcs"), 1):
        own = rows[rows.rlnClassNumber == k]
        starfile.write(tables | {"particles": own}, project / "one.star", overwrite=True)
        command = "relion_stack_create --i one.star --o aligned --apply_transformation"
        subprocess.run(command.split(), cwd=project, check=True, capture_output=True)
        mean = mrcfile.read(project / "aligned.mrcs").mean(0)
        ctf = mean_ctf((own.rlnDefocusU + own.rlnDefocusV).to_numpy() / 2, optics, len(image))
        found.append(np.corrcoef(_smooth(mean, 1), _smooth(image, ctf))[0, 1])
    return found


def _smooth(image, factors):
    """The pixels of the inner disc, without the finer half of the frequencies."""
    side = len(image)
    lengths = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    filtered = np.fft.irfft2(np.fft.rfft2(image) * factors * (lengths < 0.25), image.shape)
    return filtered[np.hypot(*(np.indices(image.shape) - side // 2)) < 0.4 * side]
