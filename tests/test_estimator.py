import subprocess
import sys

import numpy as np
import pandas
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import gaussian

import torchmra as mra

TRUTH, CLASSES = gaussian(2, 3, 16).numpy(), np.arange(120) % 3 // 2
ROWS = np.stack([np.roll(TRUTH[k], 5 * j, -1) for j, k in enumerate(CLASSES)])
ROWS = ROWS + 0.2 * gaussian(120, 3, 16, seed=1).numpy()


@parametrize_with_checks([mra.MRAClustering(n_clusters=2, model="paper")], legacy=False)
def test_scikit_learns_checks_of_the_interface(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([mra.MRAClustering(n_clusters=2)])
def test_all_of_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_ends_a_pipeline_and_its_methods_agree():
    first_channel = FunctionTransformer(lambda rows: rows[:, 0])
    pipeline = make_pipeline(first_channel, mra.MRAClustering(n_clusters=2, random_state=0))
    labels, estimator = pipeline.fit_predict(ROWS), pipeline[-1]
    assert adjusted_rand_score(CLASSES, labels) == 1
    assert mra.relative_error(TRUTH[:, 0], estimator.cluster_centers_) < 0.05
    assert labels.tolist() == pipeline.predict_proba(ROWS).argmax(1).tolist()
    assert labels.tolist() == pipeline.transform(ROWS).argmin(1).tolist()
    # In units of the noise, a row lies about the root of its length from its signal.
    assert pipeline.transform(ROWS).min(1).mean() == pytest.approx(4, rel=0.1)
    assert pipeline.score(ROWS) > pipeline.score(ROWS[..., ::-1]) + 10
    assert estimator.get_feature_names_out().tolist() == ["mraclustering0", "mraclustering1"]


def test_it_takes_channels_and_finds_the_number_of_clusters():
    estimator = mra.MRAClustering("auto", channel_axis=-1, random_state=0).fit(ROWS.mT)
    assert (estimator.cluster_centers_.shape, estimator.stability_ > 0.95) == ((2, 3, 16), True)
    assert estimator.predict(ROWS.mT).tolist() == CLASSES.tolist()


def test_outliers_are_labelled_only_on_request():
    rows = np.r_[ROWS[:, 0], np.zeros((1, 16))]
    plain, marking = (
        mra.MRAClustering(2, label_outliers=wanted, random_state=0).fit(rows)
        for wanted in (False, True)
    )
    assert plain.labels_.min() == 0
    assert marking.labels_.tolist() == marking.predict(rows).tolist() == [*plain.labels_[:-1], -1]


def test_it_reads_a_frame_a_path_and_a_masked_array_as_fit_does(tmp_path):
    rows, estimator = ROWS[:, 0], mra.MRAClustering(2, random_state=0)
    frame = pandas.DataFrame(rows).add_prefix("t").assign(label=CLASSES, id=range(120))
    np.save(tmp_path / "rows.npy", rows)
    for source in (frame, tmp_path / "rows.npy"):
        assert estimator.fit(source).cluster_centers_.shape == (2, 16)
        assert adjusted_rand_score(CLASSES, estimator.predict(source)) == 1
    with pytest.raises(ValueError, match="masked"):
        estimator.fit(np.ma.masked_greater(rows, 2))


def test_it_starts_from_templates_and_keeps_their_order():
    estimator = mra.MRAClustering(2, init=TRUTH[::-1] + 0.3, channel_axis=1, random_state=0)
    assert estimator.fit_predict(ROWS).tolist() == (1 - CLASSES).tolist()
    assert mra.relative_error(TRUTH, estimator.cluster_centers_) < 0.05
    with pytest.raises(ValueError, match="n_clusters must be 2"):
        estimator.set_params(n_clusters=3).fit(ROWS)
    assert len(mra.MRAClustering("auto", max_K=1).fit(ROWS[:, 0]).weights_) == 1


@pytest.mark.slow
def test_without_scikit_learn_only_the_estimator_is_missing():
    code = "import sys; sys.modules['sklearn'] = None; from torchmra import *; print(fit.__name__)"
    command = [sys.executable, "-c", f"{code}; from torchmra import MRAClustering"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.stdout, "torchmra[sklearn]" in done.stderr) == ("fit\n", True)
