"""Test data, and a user's gestures."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
from osgeo import gdal
from qgis.core import (
    Qgis,
    QgsFeature,
    QgsGeometry,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsNetworkAccessManager,
    QgsPointXY,
    QgsProject,
    QgsRaster,
    QgsRectangle,
    QgsSettings,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QPoint, QSize, Qt
from qgis.PyQt.QtTest import QTest

ROOT = Path(__file__).resolve().parents[2]
LEFT, TOP = 500_000, 6_000_000


def write_scene(path, side=256, seed=0):
    """Three bands of UInt16 with 10 m pixels, and nodata in the top left corner."""
    rng = np.random.default_rng(seed)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 0.01
    fields = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(3, side, side))) / frequency**1.5)
    image = (4000 + 500 * (fields[0] + 0.3 * fields) / fields.std()).clip(1).astype("uint16")
    image[:, :16, :16] = 0
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), side, side, 3, gdal.GDT_UInt16)
    dataset.SetGeoTransform([LEFT, 10, 0, TOP, 0, -10])
    dataset.SetProjection("EPSG:32633")
    for number, band in enumerate(image, 1):
        dataset.GetRasterBand(number).WriteArray(band)
        dataset.GetRasterBand(number).SetNoDataValue(0)
    dataset.FlushCache()
    return path


def read(path):
    return gdal.Open(str(path)).ReadAsArray()


def ground(column, row):
    return QgsPointXY(LEFT + 10 * column, TOP - 10 * row)


def box(column, row, width, height):
    return QgsRectangle(ground(column, row), ground(column + width, row + height))


def identify(layer, column, row):
    kind = Qgis.RasterIdentifyFormat.Value if hasattr(Qgis, "RasterIdentifyFormat") else QgsRaster.IdentifyFormatValue
    return list(layer.dataProvider().identify(ground(column + 0.5, row + 0.5), kind).results().values())


def picture(layer, extent, until, side=128):
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(layer.crs())
    settings.setOutputSize(QSize(side, side))
    settings.setExtent(extent)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    until(lambda: not job.isActive())
    return job.renderedImage()


def polygons(*boxes, crs="?crs=EPSG:32633"):
    layer = QgsVectorLayer(f"Polygon{crs}", "fields", "memory")
    for rectangle in boxes:
        feature = QgsFeature()
        feature.setGeometry(QgsGeometry.fromRect(rectangle))
        layer.dataProvider().addFeature(feature)
    return QgsProject.instance().addMapLayer(layer)


def zonal_sums(run, raster, zones):
    parameters = {"INPUT": zones, "INPUT_RASTER": raster, "RASTER_BAND": 1, "STATISTICS": [1], "OUTPUT": "memory:"}
    found = run("native:zonalstatisticsfb", **parameters)
    return [feature["_sum"] for feature in found["OUTPUT"].getFeatures()]


@contextmanager
def qgis_proxy(**options):
    try:
        for name, value in {"Enabled": True, "Type": "HttpProxy", **options}.items():
            QgsSettings().setValue(f"proxy/proxy{name}", value)
        QgsNetworkAccessManager.instance().setupDefaultProxyAndCache()
        yield
    finally:
        QgsSettings().remove("proxy")
        QgsNetworkAccessManager.instance().setupDefaultProxyAndCache()


def on_screen(canvas, column, row):
    point = canvas.getCoordinateTransform().transform(ground(column, row))
    return QPoint(round(point.x()), round(point.y()))


def click_map(canvas, column, row, button=Qt.MouseButton.LeftButton):
    QTest.mouseClick(canvas.viewport(), button, pos=on_screen(canvas, column, row))


def trigger(actions, text):
    next(action for action in actions if action.text().rstrip("…") == text).trigger()
