import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingModelAlgorithm,
    QgsProject,
    QgsRasterLayer,
    QgsReferencedRectangle,
    QgsSingleBandGrayRenderer,
    QgsVectorLayer,
)
from qgis.PyQt import sip
from scenes import ROOT, box, ground, polygons, read, write_scene

from package import write_zip
from qgis_process import QgisProcess


def test_every_parameter_has_help_and_every_algorithm_an_icon(plugin):
    algorithms = QgsApplication.processingRegistry().providerById("terrafold").algorithms()
    names = {"compress", "decompress", "roiencode", "compare", "verify", "buildcatalog", "similaritysearch", "train"}
    assert names <= {algorithm.name() for algorithm in algorithms}
    for algorithm in algorithms:
        assert algorithm.shortHelpString() and not algorithm.icon().pixmap(16).isNull()
        assert all(parameter.help() for parameter in algorithm.parameterDefinitions())


def test_the_reported_figures_are_those_of_the_files(run, source, tmp_path):
    packed = run("compress", INPUT=source, RATIO=12, EFFORT=0, OUTPUT=tmp_path / "a.tfold")
    decoded = read(run("decompress", INPUT=packed["OUTPUT"], OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"])
    assert packed["BYTES"] == (tmp_path / "a.tfold").stat().st_size and 12 <= packed["ACHIEVED_RATIO"] <= 12.4
    assert np.abs(decoded.astype(int) - read(source)).max() == packed["ACHIEVED_MAX_ERROR"]
    compared = run("compare", INPUT=source, ARCHIVE=packed["OUTPUT"], OUTPUT=tmp_path / "errors.tif")
    assert compared["PSNR"] == pytest.approx(packed["ACHIEVED_PSNR"])
    assert QgsRasterLayer(compared["OUTPUT"]).renderer().type() == "singlebandpseudocolor"
    assert run("verify", INPUT=packed["OUTPUT"])["OK"]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_run_leaves_its_input_closed(run, source, tmp_path):
    layer = QgsRasterLayer(str(source))
    run("compress", INPUT=layer, OUTPUT=tmp_path / "a.tfold")
    sip.delete(layer)
    assert Path(source).resolve() not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]


def test_an_extent_and_a_level(run, source, archive):
    part = run("decompress", INPUT=archive, EXTENT=box(32, 64, 40, 20), LEVEL=1, OUTPUT="TEMPORARY_OUTPUT")
    assert np.array_equal(read(part["OUTPUT"]), read(source)[:, 64:84:2, 32:72:2])


def test_only_selected_features_make_the_region(run, source, tmp_path):
    fields = polygons(box(40, 40, 30, 30), box(150, 150, 30, 30))
    fields.selectByRect(box(50, 50, 1, 1))
    selection = QgsProcessingFeatureSourceDefinition(fields.id(), True)
    packed = run("roiencode", INPUT=source, ROI=selection, ROI_LOSSLESS=True, PSNR=35, OUTPUT=tmp_path / "a.tfold")
    assert packed["INSIDE_PSNR"] == math.inf and packed["OUTSIDE_MAX_ERROR"] > 0
    out = run("decompress", INPUT=packed["OUTPUT"], OUTPUT="TEMPORARY_OUTPUT", REGION="TEMPORARY_OUTPUT")
    same = read(out["OUTPUT"]) == read(source)
    assert same[:, 40:70, 40:70].all() and not same[:, 150:180, 150:180].all()
    region = out["REGION"] if isinstance(out["REGION"], QgsVectorLayer) else QgsVectorLayer(out["REGION"])
    assert box(39, 39, 32, 32).contains(region.extent()) and region.extent().contains(box(40, 40, 30, 30))


def test_a_region_from_a_mask_or_an_extent(run, source, tmp_path):
    gdal.Translate(str(tmp_path / "mask.tif"), str(source), bandList=[1], srcWin=[60, 60, 80, 80], width=20, height=20)
    for region in ({"ROI_MASK": tmp_path / "mask.tif"}, {"ROI_EXTENT": box(60, 60, 80, 80)}):
        packed = run("roiencode", INPUT=source, ROI_PSNR=50, PSNR=38, OUTPUT=tmp_path / "a.tfold", **region)
        assert packed["INSIDE_PSNR"] >= 50 and 38 <= packed["OUTSIDE_PSNR"] < 39


def test_bad_input_names_its_cause_and_writes_nothing(run, source, tmp_path):
    (tmp_path / "text.tif").write_text("no raster")
    unplaced = polygons(box(40, 40, 30, 30))
    unplaced.setCrs(QgsCoordinateReferenceSystem())
    for name, parameters, cause in (
        ("compress", {"INPUT": tmp_path / "text.tif"}, "Cannot read"),
        ("compress", {"RATIO": 5, "LOSSLESS": True}, "contradict"),
        ("compress", {"MAX_ERROR": "two"}, "not a number"),
        ("roiencode", {}, "exactly one way"),
        ("roiencode", {"ROI": polygons()}, "is empty"),
        ("roiencode", {"ROI": unplaced}, "has no CRS"),
        ("roiencode", {"ROI": polygons(box(900, 900, 5, 5))}, "misses"),
        ("verify", {"INPUT": source}, "not a Terrafold archive"),
    ):
        with pytest.raises(QgsProcessingException, match=cause):
            run(name, **{"INPUT": source, "OUTPUT": tmp_path / "a.tfold", **parameters})
    assert not (tmp_path / "a.tfold").exists()


def test_a_layer_that_only_qgis_can_read(run, source, tmp_path):
    gdal.Translate("/vsimem/held.tif", str(source))
    run("compress", INPUT=QgsRasterLayer("/vsimem/held.tif"), LOSSLESS=True, OUTPUT=tmp_path / "a.tfold")
    decoded = run("decompress", INPUT=tmp_path / "a.tfold", OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]
    assert np.array_equal(read(decoded), read(source))


def test_a_temporary_copy_is_not_stored_as_the_original(run, raster, tmp_path):
    raster.setCrs(QgsCoordinateReferenceSystem("EPSG:32634"))
    gdal.Translate("/vsimem/held.tif", raster.source())
    for layer in (QgsRasterLayer("/vsimem/held.tif"), raster):
        packed = run("compress", INPUT=layer, LOSSLESS=True, OUTPUT=tmp_path / "a.tfold")
        assert packed["KIND"] == "keep"


def test_a_decoded_layer_takes_its_sources_style(run, raster, tmp_path):
    import processing

    raster.setRenderer(QgsSingleBandGrayRenderer(raster.dataProvider(), 2))
    packed = run("compress", INPUT=raster, OUTPUT=tmp_path / "a.tfold")["OUTPUT"]
    processing.runAndLoadResults("terrafold:decompress", {"INPUT": packed, "OUTPUT": str(tmp_path / "b.tif")})
    (decoded,) = (layer for layer in QgsProject.instance().mapLayers().values() if layer is not raster)
    assert decoded.renderer().usesBands() == [2]


def test_train_then_index_and_search_with_that_model(run, source, tmp_path):
    model = run("train", INPUT=[str(source)], MINUTES=0.005, OUTPUT=tmp_path / "own.safetensors")["OUTPUT"]
    built = run("buildcatalog", FOLDER=tmp_path, MODEL=model, OUTPUT=tmp_path / "c.gpkg")
    assert built["PATCHES"] == 16
    found = run(
        "similaritysearch",
        INPUT=built["OUTPUT"],
        QUERY=source,
        FEATURES=polygons(box(64, 64, 64, 64)),
        WITHIN=polygons(box(0, 64, 256, 64)),
        OUTPUT=tmp_path / "hits.gpkg",
        CHIPS=tmp_path / "chips",
    )
    assert found["HITS"] == 4 and found["BEST_DISTANCE"] < 0.01 and len(list((tmp_path / "chips").iterdir())) == 4
    hits = QgsVectorLayer(found["OUTPUT"])
    assert hits.labelsEnabled() and [hit["rank"] for hit in hits.getFeatures()] == [1, 2, 3, 4]


def test_train_a_codec_then_link_it_from_the_folder_of_models(run, source, tmp_path):
    trained = run("train", RECIPE=7, INPUT=[str(source)], MINUTES=0.005, OUTPUT="region.safetensors")
    assert (
        "default codec" in Path(trained["REPORT"]).read_text("utf-8")
        and Path(trained["OUTPUT"]).parent.name == "models"
    )
    options = {"MODEL": "region.safetensors", "LINK_MODEL": True, "BITS": 0.5, "ROI_EXTENT": box(60, 60, 80, 80)}
    packed = run("roiencode", INPUT=source, OUTPUT=tmp_path / "a.tfold", **options)
    assert packed["TARGET_MET"] and packed["INSIDE_PSNR"] > packed["OUTSIDE_PSNR"] + 4
    assert run("verify", INPUT=packed["OUTPUT"])["OK"]


def run_example(name, **parameters):
    """Release 0.1.0 saved these models. Before one is changed, keep it in tests/released and run that too."""
    import processing

    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(ROOT / "resources" / "examples" / f"{name}.model3"))
    outputs = dict.fromkeys((each.name() for each in model.destinationParameterDefinitions()), "TEMPORARY_OUTPUT")
    return {key.split(":")[-1]: value for key, value in processing.run(model, outputs | parameters).items()}


def test_the_example_that_compresses_and_compares(raster, source):
    results = run_example("compress_and_compare", raster=raster, ratio=6)
    errors = np.abs(read(results["Decompressed"]).astype(int) - read(source)).max(0)
    assert errors.any() and np.array_equal(read(results["Error map"])[16:], errors[16:])


def test_the_example_that_searches(raster):
    place = f"{ground(100, 160).x()},{ground(100, 160).y()} [EPSG:32633]"
    hits = run_example("catalog_and_search", rasters=[raster], place=place)["Similar places"]
    best = next((hits if isinstance(hits, QgsVectorLayer) else QgsVectorLayer(hits)).getFeatures())
    assert (best["x"], best["y"]) == (64, 128)


def test_the_batch_dialog(plugin, tmp_path, until):
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog

    dialog = BatchAlgorithmDialog(QgsApplication.processingRegistry().createAlgorithmById("terrafold:compress"))
    panel = dialog.mainWidget()
    panel.addRow()
    columns = panel.parameter_to_column
    for row in range(2):
        widgets = panel.wrappers[row]
        widgets[columns["INPUT"]].setParameterValue(str(write_scene(tmp_path / f"{row}.tif")), QgsProcessingContext())
        widgets[columns["PSNR"]].setParameterValue(40 + 10 * row, QgsProcessingContext())
        panel.tblParameters.cellWidget(row + 1, columns["OUTPUT"]).setValue(str(tmp_path / f"{row}.tfold"))
    dialog.show()  # newer versions delete a hidden dialog after its first row
    dialog.runAlgorithm()
    until(lambda: (tmp_path / "1.tfold").exists() and not QgsApplication.taskManager().countActiveTasks())
    assert (tmp_path / "0.tfold").stat().st_size < (tmp_path / "1.tfold").stat().st_size
    dialog.close()


def test_the_zip_works_in_an_empty_profile_through_qgis_process(plugin, source, tmp_path):
    qgis = QgisProcess(write_zip(tmp_path / "plugin.zip"), tmp_path, str(ROOT / ".venv" / "bin" / "python"))
    packed = qgis.run("terrafold:compress", INPUT=source, PSNR=45, OUTPUT=tmp_path / "a.tfold")
    QgsProject.instance().addMapLayer(QgsRasterLayer(packed["OUTPUT"], "packed", "terrafold"))
    assert QgsProject.instance().write(str(tmp_path / "map.qgz"))
    copied = qgis.run("gdal:translate", f"--PROJECT_PATH={tmp_path}/map.qgz", INPUT="packed", OUTPUT=tmp_path / "b.tif")
    assert np.abs(read(copied["OUTPUT"]).astype(int) - read(source)).max() == packed["ACHIEVED_MAX_ERROR"] > 0


def test_the_plugin_loads_without_any_library_of_the_backend():
    script = f"""
import importlib, sys
from qgis.core import QgsApplication
application = QgsApplication([], False)
application.initQgis()
sys.path.insert(0, {str(ROOT.parent)!r})
importlib.import_module({ROOT.name!r}).classFactory(None).initProcessing()
importlib.import_module({ROOT.name!r} + ".plugin.menus")
print(sorted(name for name in sys.modules if ".backend" in name or name in ("torch", "numba", "rasterio")), flush=True)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "[]"


def loaded(algorithm, **parameters):
    """The layers that the toolbox would add to the project, by their names."""
    import processing

    before = set(QgsProject.instance().mapLayers())
    processing.runAndLoadResults(f"terrafold:{algorithm}", parameters)
    return {layer.name(): layer for key, layer in QgsProject.instance().mapLayers().items() if key not in before}


def labelled(*pairs):
    layer = QgsVectorLayer("Polygon?crs=EPSG:32633&field=kind:string", "my examples", "memory")
    for name, rectangle in pairs:
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromRect(rectangle))
        feature["kind"] = name
        layer.dataProvider().addFeature(feature)
    return layer


def test_classify_gives_styled_layers_and_names_the_examples_in_errors(run, archive):
    examples = labelled(("wood & heath", box(32, 32, 64, 64)), ("town", box(160, 160, 64, 64)))
    outputs = {"OUTPUT": "TEMPORARY_OUTPUT", "RASTER": "TEMPORARY_OUTPUT"}
    layers = loaded("classify", INPUT=str(archive), EXAMPLES=examples, FIELD="kind", PATCH=16, **outputs)
    vector, raster = layers["Land cover"], layers["Land cover raster"]
    assert [category.label() for category in vector.renderer().categories()] == ["town", "wood & heath"]
    assert [entry.label for entry in raster.renderer().classes()] == ["town", "wood & heath"]
    assert vector.featureCount() == 255 and vector.extent() == raster.extent() == box(0, 0, 256, 256)
    assert [feature["class"] for feature in vector.getFeatures(box(180, 180, 2, 2))] == ["town"]
    with pytest.raises(QgsProcessingException, match="my examples has only the class 'town'"):
        run("classify", INPUT=archive, EXAMPLES=labelled(("town", box(0, 0, 99, 99))), FIELD="kind", **outputs)


def test_an_enhanced_layer_says_so(run, source, tmp_path):
    lossy = run("compress", INPUT=source, RATIO=80, OUTPUT=tmp_path / "a.tfold")["OUTPUT"]
    ((name, layer),) = loaded("decompress", INPUT=lossy, ENHANCE=True, OUTPUT=str(tmp_path / "a.tif")).items()
    assert name.endswith("(enhanced)") and "invented" in gdal.Open(layer.source()).GetMetadataItem("TERRAFOLD_ENHANCED")


def test_a_predicted_region_is_loaded(run, source, tmp_path):
    region, model = polygons(box(32, 32, 200, 160)), tmp_path / "own.safetensors"
    run("train", RECIPE=13, INPUT=[str(source)], POLYGONS=region, MINUTES=0.02, OUTPUT=model)
    parameters = {"INPUT": str(source), "ROI_MODEL": str(model), "OUTPUT": str(tmp_path / "a.tfold")}
    layers = loaded("roiencode", REGION="TEMPORARY_OUTPUT", **parameters)
    assert layers["Region of interest"].extent().intersects(region.extent())


def test_a_relative_bound_and_the_verdict_on_it(run, source, tmp_path):
    (archives := tmp_path / "archives").mkdir()
    archive = run("compress", INPUT=source, MAX_RELATIVE_ERROR="0.01", OUTPUT=archives / f"{source.stem}.tfold")[
        "OUTPUT"
    ]
    decoded, original = read(run("decompress", INPUT=archive, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]), read(source)
    assert 0.005 < (np.abs(decoded.astype(float) - original) / original.clip(1)).max() <= 0.01
    assert run("verify", INPUT=archive, AGAINST=source)["OK"]
    assert run("verifyfolder", INPUT=archives, AGAINST=source.parent)["OK"]
    write_scene(source, seed=1)
    assert "is not what it states" in run("verify", INPUT=archive, AGAINST=source, FAIL=False)["PROBLEM"]
    with pytest.raises(QgsProcessingException, match="Keep their originals"):
        run("verifyfolder", INPUT=archives, AGAINST=source.parent)


def test_a_catalog_gets_more_sizes_and_gives_a_map_and_polygons(run, source, tmp_path):
    catalog = tmp_path / "c.gpkg"
    first = run("buildcatalog", INPUT=[str(source)], OUTPUT=catalog)["PATCHES"]
    assert run("buildcatalog", OUTPUT=catalog, REINDEX=True, PATCH_SIZES="32,64")["PATCHES"] > 4 * first
    outputs = {"OUTPUT": "TEMPORARY_OUTPUT", "MAP": tmp_path / "map.tif", "POLYGONS": "TEMPORARY_OUTPUT"}
    extent = QgsReferencedRectangle(box(128, 64, 32, 32), QgsCoordinateReferenceSystem("EPSG:32633"))
    found = run("similaritysearch", INPUT=catalog, EXTENT=extent, THRESHOLD=0.999, **outputs)
    assert (found["AREAS"], found["USED_THRESHOLD"]) == (1, 0.999)
    assert QgsRasterLayer(found["MAP"]).renderer().type() == "singlebandpseudocolor"
    with pytest.raises(QgsProcessingException, match="dinov2 has no classes of its own"):
        run("classify", INPUT=source, MODEL="dinov2", OUTPUT="TEMPORARY_OUTPUT")
