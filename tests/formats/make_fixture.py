"""Store a tiny analysis in the current format: `python tests/formats/make_fixture.py`.

Run it once for each new format version. A released version's archive is never made again.
"""

import json
import shutil
import tempfile
from pathlib import Path

from lica_nipype import load_results
from lica_nipype.cli.run import main
from lica_nipype.simulate import simulate, write_study
from lica_nipype.store.versions import FORMAT_VERSION

OPTIONS = ["-n", "2", "--nuisance-regressors", "24P", "--formula", "group", "--no-report"]
OPTIONS += ["--contrast", "gap: [group=patient] - [group=control]", "--n-permutations", "20"]
SIZES = {"n_subjects": 6, "n_visits": 2, "n_networks": 2, "n_volumes": 70, "voxel_size": 16}


def store(scratch, target):
    study, out = scratch / "study", scratch / "out"
    quiet = {"dropout": 0, "motion": 0.3, "n_artefacts": 0, "noise": 0.3}
    write_study(simulate(repetition_time=3, **SIZES, **quiet), study, 1)
    assert main([str(study), str(out), "group", "-w", str(scratch / "work"), *OPTIONS]) == 0
    shutil.copytree(out, target / "out", ignore=shutil.ignore_patterns(".lica", "*.log"))
    for path in target.rglob("*.json"):
        path.write_text(path.read_text().replace(str(scratch), "/data"))
    (target / "study").mkdir()
    shutil.copy(study / "participants.tsv", target / "study")
    results = load_results(target / "out")
    change = results.test("[session=2] - [session=1]", n_permutations=0)
    numbers = {
        "options": OPTIONS,
        "components": results.components.get_fdata()[6, 5:9, 6].tolist(),
        "visit_maps": results.visit_maps("04", "2").get_fdata()[6, 5:9, 6].tolist(),
        "time_courses": results.time_courses("04", "2")[0].to_numpy()[10:13].tolist(),
        "amplitudes": results.amplitudes[results.component_names].to_numpy()[:3].tolist(),
        "gap_z": results.contrasts["gap"].values("z")[:, 200:204].tolist(),
        "change_z": change.values("z")[:, 200:204].tolist(),
        "values": results.values.query("measure != 'cluster'")["value"][:30].tolist(),
    }
    (target / "expected.json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store(Path(folder), target := Path(folder, "stored"))
        archive = Path(__file__).parent / f"version{FORMAT_VERSION}"
        shutil.make_archive(str(archive), "xztar", target, owner="root", group="root")
