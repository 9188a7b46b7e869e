import numpy as np
import pytest

from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag, Stamp
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from edgehsi.model.gathering import gather_dataset
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.readings import Reading
from edgehsi.sinks.spectra_log import SpectraLog

BANDS = Bands.of(3, [400, 500, 600])


def write_log(path, *rows):
    for number, (material, flags, units) in enumerate(rows):
        reading = Reading(Stamp(number, 0, 0), 1, "a guess", 0.5, Flag(flags), [], "", np.arange(3.0) + number, units)
        SpectraLog(path, BANDS).add(reading, material, "a note")
    return path


def test_training_takes_the_sound_readings_that_the_user_named(tmp_path, caplog):
    rows = [("leaf", 0), ("", 0), ("leaf", Flag.SATURATED), ("=soil", Flag.REJECTED), ("leaf", Flag.MASKED)]
    path = write_log(tmp_path / "log.csv", *((*row, "reflectance") for row in rows), ("leaf", 0, "counts"))
    data = gather_dataset([open_data(path)])
    assert [data.classes[each].name for each in data.targets] == ["leaf", "=soil", "leaf"]
    assert (data.spectra[:, 0].tolist(), data.units) == ([0, 3, 4], "reflectance")
    assert data.bands.wavelengths_nm.tolist() == [400, 500, 600]
    assert [record.args[1] for record in caplog.records] == [1, 2]


def test_a_model_s_guesses_are_not_learned_unless_asked_for(tmp_path):
    path = write_log(tmp_path / "log.csv", ("", 0, "counts"), ("", 0, "counts"))
    with pytest.raises(InputError, match="--material NAME"):
        gather_dataset([open_data(path)])
    assert open_data(path, ReadOptions(name_column="class")).names == ("a guess", "a guess")


def test_a_log_of_a_library_does_not_claim_counts(tmp_path):
    (tmp_path / "library.csv").write_text("class,400,500,600\nleaf,0.1,0.2,0.4\nsoil,0.2,0.3,0.3\n")
    flags = {"output.log": tmp_path / "log.csv", "output.material": "leaf"}
    with open_session(*load_station(str(tmp_path / "library.csv"), flags)) as session:
        session.run()
    assert open_data(tmp_path / "log.csv").units == "unknown"


def test_a_log_saved_again_with_semicolons_is_read_and_not_added_to(tmp_path):
    path = write_log(tmp_path / "log.csv", ("leaf", 0, "counts"), ("soil", 0, "counts"))
    path.write_bytes(path.read_bytes().replace(b",", b";").replace(b"0.5", b"0,5"))
    assert open_data(path).names == ("leaf", "soil")
    with pytest.raises(InputError, match="another format"):
        SpectraLog(path, BANDS)
    with pytest.raises(InputError, match=r"end in \.csv"):
        SpectraLog(tmp_path / "log.xlsx", BANDS)
