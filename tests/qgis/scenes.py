"""Test data, and a user's gestures."""

from pathlib import Path

import numpy as np
from osgeo import gdal
from qgis.core import QgsFeature, QgsGeometry, QgsPointXY, QgsProject, QgsRectangle, QgsVectorLayer
from qgis.PyQt.QtCore import QPoint, Qt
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


def polygons(*boxes, crs="?crs=EPSG:32633"):
    layer = QgsVectorLayer(f"Polygon{crs}", "fields", "memory")
    for rectangle in boxes:
        feature = QgsFeature()
        feature.setGeometry(QgsGeometry.fromRect(rectangle))
        layer.dataProvider().addFeature(feature)
    return QgsProject.instance().addMapLayer(layer)


def on_screen(canvas, column, row):
    point = canvas.getCoordinateTransform().transform(ground(column, row))
    return QPoint(round(point.x()), round(point.y()))


def click_map(canvas, column, row, button=Qt.MouseButton.LeftButton):
    QTest.mouseClick(canvas.viewport(), button, pos=on_screen(canvas, column, row))


def trigger(actions, text):
    next(action for action in actions if action.text().rstrip("…") == text).trigger()
