"""Archives of every container format keep giving the same files back. Never replace those of a released version.

`python tests/backend/test_golden_originals.py` adds the ones that the current version lacks.
"""

import json
import sys
import tempfile
from pathlib import Path

import pytest
from originals import digests
from rasters import ROOT

import terrafold
from terrafold.preamble import VERSION

GOLDEN = ROOT / "tests" / "golden" / "originals"
DIGESTS = GOLDEN / "digests.json"
# Libraries encode these anew, so their values are fixed and their bytes are not.
BY_LIBRARIES = ("zstd", "blosc", "szip", ".h5", ".nc", ".zarr", ".jpg", "png.grib")


def restored(archive, folder):
    terrafold.decompress(archive, f"{folder}/", original=True)
    return digests(folder)


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.tfold")), ids=lambda path: path.name)
def test_golden_archives_give_the_files_that_they_always_did(path, tmp_path):
    assert restored(path, tmp_path / "back") == json.loads(DIGESTS.read_text())[path.name]


@pytest.mark.slow
def test_mutated_sources_and_stored_files_end_cleanly(tmp_path):
    import fuzz_originals

    targets = [target for own in fuzz_originals.targets(tmp_path).values() for target in own[:3]]
    endings = {fuzz_originals.attempt(target, seed, tmp_path) for target in targets for seed in range(10)}
    assert {"identical", "refused", "joined"} <= endings


if __name__ == "__main__":
    sys.path.append(str(ROOT / "benchmarks"))
    from fuzz_seeds import all_seeds

    GOLDEN.mkdir(exist_ok=True)
    known = json.loads(DIGESTS.read_text()) if DIGESTS.exists() else {}
    with tempfile.TemporaryDirectory() as temporary:
        for source in all_seeds(Path(temporary)):
            for name, options in (("lossless", {"lossless": True}), ("lossy", {"psnr": 30})):
                target = GOLDEN / f"v{VERSION}-{source.parent.name}-{source.name}-{name}.tfold"
                if target.exists():
                    continue
                kind = terrafold.compress(source, target, **options).kind
                is_fixed = kind == "identical" or not any(word in source.name for word in BY_LIBRARIES)
                if kind == "keep" or not is_fixed or (name == "lossy" and kind != "lossy"):
                    target.unlink()
                else:
                    known[target.name] = restored(target, Path(temporary, target.name))
    DIGESTS.write_text(json.dumps(known, indent=1, sort_keys=True) + "\n")
