"""Other tools give the same results on an archive layer as on the decompressed file."""

import numpy as np
import pytest
from osgeo import gdal
from qgis.analysis import QgsRasterCalculator, QgsRasterCalculatorEntry
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransformContext,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProject,
    QgsRasterFileWriter,
    QgsRasterLayer,
    QgsRasterPipe,
)
from scenes import box, polygons, read, write_scene, zonal_sums

Source = QgsProcessingModelChildParameterSource


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return tmp_path_factory.mktemp("tools")


@pytest.fixture
def layers(run, open_layer, files):
    """A lossy archive whose view has several tiles, and its decompressed file."""
    if not (files / "a.tif").exists():
        run("compress", INPUT=write_scene(files / "scene.tif", 700), EFFORT=0, OUTPUT=files / "a.tfold")
        run("decompress", INPUT=files / "a.tfold", OUTPUT=files / "a.tif")
    return open_layer(files / "a.tfold"), QgsProject.instance().addMapLayer(QgsRasterLayer(str(files / "a.tif"), "b"))


def assert_same(paths):
    first, second = (gdal.Open(str(path)) for path in paths)
    assert np.array_equal(first.ReadAsArray(), second.ReadAsArray()) and len(np.unique(first.ReadAsArray())) > 9
    assert (first.GetGeoTransform(), first.GetProjection()) == (second.GetGeoTransform(), second.GetProjection())
    assert first.GetRasterBand(1).GetNoDataValue() == second.GetRasterBand(1).GetNoDataValue()


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("gdal:warpreproject", {"TARGET_CRS": "EPSG:4326", "RESAMPLING": 1}),
        ("gdal:warpreproject", {"TARGET_RESOLUTION": 45}),  # coarse enough for GDAL to take an overview
        ("gdal:cliprasterbyextent", {"PROJWIN": box(5, 400, 600, 200)}),
    ],
)
def test_gdal_algorithms(run, layers, name, parameters):
    assert_same([run(name, INPUT=layer, OUTPUT="TEMPORARY_OUTPUT", **parameters)["OUTPUT"] for layer in layers])


def test_the_raster_calculators(run, layers, tmp_path):
    registry = QgsApplication.processingRegistry()
    for name in filter(registry.algorithmById, ("qgis:rastercalculator", "native:rastercalc")):
        outputs = [
            run(name, EXPRESSION=f'"{own.name()}@1" / "{own.name()}@3"', LAYERS=[own], OUTPUT="TEMPORARY_OUTPUT")
            for own in layers
        ]
        assert_same([output["OUTPUT"] for output in outputs])
    for layer in layers:  # as the dialog does
        entry, path = QgsRasterCalculatorEntry(), str(tmp_path / f"{layer.name()}.tif")
        entry.ref, entry.raster, entry.bandNumber = "x@2", layer, 2
        grid = layer.extent(), layer.crs(), layer.width(), layer.height()
        calculator = QgsRasterCalculator('"x@2" * 2', path, "GTiff", *grid, [entry], QgsCoordinateTransformContext())
        assert calculator.processCalculation() == 0
    assert_same([tmp_path / "a.tif", tmp_path / "b.tif"])


def test_zonal_statistics_and_export(run, layers, tmp_path):
    zones, values = polygons(box(0, 0, 40, 40), box(300, 400, 350, 200)), read(layers[1].source())[0].astype(int)
    expected = [values[:40, :40].sum(), values[400:600, 300:650].sum()]
    assert zonal_sums(run, layers[0], zones) == zonal_sums(run, layers[1], zones) == expected
    for layer in layers:
        pipe, writer = QgsRasterPipe(), QgsRasterFileWriter(str(tmp_path / f"{layer.name()}.tif"))
        pipe.set(layer.dataProvider().clone())
        assert not writer.writeRaster(pipe, 700, 700, layer.extent(), layer.crs(), QgsCoordinateTransformContext())
    assert_same([tmp_path / "a.tif", tmp_path / "b.tif"])


def test_a_path_in_place_of_a_layer(run, layers, files):
    names = [files / "a.tfold", files / "a.tif"]
    QgsProject.instance().removeMapLayer(layers[0])
    assert_same([run("gdal:translate", INPUT=name, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"] for name in names])
    with pytest.raises(QgsProcessingException, match=r"Cannot open .*none\.tfold"):
        run("gdal:translate", INPUT=files / "none.tfold", OUTPUT="TEMPORARY_OUTPUT")
    zones = polygons(box(100, 100, 50, 50))
    expected = zonal_sums(run, layers[1], zones)
    assert zonal_sums(run, names[0], zones) == expected
    # As the toolbox and qgis_process run it.
    zonal, context = (
        QgsApplication.processingRegistry().algorithmById("native:zonalstatisticsfb"),
        QgsProcessingContext(),
    )
    parameters = {"INPUT": zones, "INPUT_RASTER": f"terrafold://{names[0]}", "RASTER_BAND": 1, "OUTPUT": "memory:"}
    results, _ = zonal.run(parameters, context, QgsProcessingFeedback())
    assert [feature["_sum"] for feature in context.getMapLayer(results["OUTPUT"]).getFeatures()] == expected


def test_a_model_passes_an_archive_to_any_algorithm(run, layers, files, tmp_path):
    import processing

    model = QgsProcessingModelAlgorithm("slope")
    for name, sources in {
        "terrafold:openarchive": {"INPUT": Source.fromStaticValue(str(files / "a.tfold"))},
        "native:slope": {
            "INPUT": Source.fromChildOutput("terrafold:openarchive", "OUTPUT"),
            "OUTPUT": Source.fromStaticValue(str(tmp_path / "slope.tif")),
        },
    }.items():
        child = QgsProcessingModelChildAlgorithm(name)
        child.setChildId(name)
        for parameter, source in sources.items():
            child.addParameterSources(parameter, [source])
        model.addChildAlgorithm(child)
    results = processing.run(model, {})["CHILD_RESULTS"]
    expected = run("native:slope", INPUT=layers[1], OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]
    assert_same([results["native:slope"]["OUTPUT"], expected])


def test_a_crs_that_the_user_gave_an_archive_layer_is_stored(run, layers, tmp_path):
    layers[0].setCrs(QgsCoordinateReferenceSystem("EPSG:32634"))
    run("compress", INPUT=layers[0], EFFORT=0, OUTPUT=tmp_path / "again.tfold")
    assert QgsRasterLayer(str(tmp_path / "again.tfold"), "again", "terrafold").crs().authid() == "EPSG:32634"
