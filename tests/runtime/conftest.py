import pytest

import edgehsi
from tests.drivers.rigs_camera import camera_rig
from tests.runtime.flags import LOOP
from tests.support import write_envi


@pytest.fixture
def camera(tmp_path, trained):
    """With two models, references on disk, and the labels that each model gives for each line of the loop."""
    with camera_rig(tmp_path, loop_lines=LOOP) as rig:
        reflectance, truth = rig.conveyor.render(0, LOOP)
        spectra = reflectance.transpose(0, 2, 1).reshape(-1, 20)
        rig.models = []
        rig.labels = []
        for shift, recipe in enumerate(["snv | sam", "scale | pca(5) | svm"]):
            model = trained(spectra[::9], truth.ravel()[::9] + 10 * shift, recipe)
            rig.models.append(tmp_path / f"model-{shift}.ehsi")
            model.save(rig.models[-1])
            engine = edgehsi.Engine(model, 48, rig.dark, rig.white, saturation=4095)
            rig.labels.append([engine.process(rig.expected(number)).labels for number in range(LOOP)])
        dark, white = (write_envi(tmp_path / f"{name}.hdr", getattr(rig, name)[None]) for name in ("dark", "white"))
        rig.run = ("run", rig.url, "--model", rig.models[0], "--dark", dark, "--white", white)
        yield rig
