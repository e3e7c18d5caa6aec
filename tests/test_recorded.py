"""The code still gives the seeded results, and the scores on real data, of ``recorded.json``."""

import json

import pytest
from recorded import FILE, entries

pytestmark = pytest.mark.slow

RECORD = json.loads(FILE.read_text())
# Other processors round otherwise, which moves the starts and the passes, but not these.
ESTIMATES = "signals", "images", "volumes", "weights", "sigma", "assigned classes"
EXACT = "fits_data", "converged", "count"
CODES = "nuisances", "failed_checks"


def names(*kinds):
    return [name for name in RECORD if name.split("/")[0] in kinds]


def near(value, **tolerances):
    """A field that the record lacks must be absent from the result too."""
    return None if value is None else pytest.approx(value, **tolerances)


def test_the_record_has_every_entry(shared):
    assert set(entries()) == set(RECORD) - {"processor"}


@pytest.mark.parametrize("name", names("call"))
def test_a_seeded_call_gives_the_recorded_result(name):
    found, recorded = entries()[name](), RECORD[name]
    for field in ESTIMATES:
        assert found.get(field) == near(recorded.get(field), rel=0.01, abs=1e-6), field
    for field in EXACT:
        assert found.get(field) == recorded.get(field), field
    for field in CODES:
        assert set(found.get(field, ())) == set(recorded.get(field, ())), field
    for field in ("cost", "expected_error"):
        assert found.get(field) == near(recorded.get(field), rel=0.25, abs=1e-9), field


@pytest.mark.parametrize("name", names("suite", "beats", "betagal"))
def test_real_data_has_the_recorded_score(name, shared):
    """A better score fails too, so that the record and the manual are brought up to date."""
    assert entries()[name]() == pytest.approx(RECORD[name], abs=0.01)
