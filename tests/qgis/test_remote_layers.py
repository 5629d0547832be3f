"""Archives at URLs, and proxies. The one server here is both the archives' host and the proxy to it."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsApplication, QgsLayerDefinition, QgsProject
from qgis.PyQt.QtWidgets import QInputDialog
from scenes import box, identify, qgis_proxy, read, trigger

from terrafold.processing_provider.archive_names import archive_of


@pytest.fixture
def host(tmp_path):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.path)
            file = tmp_path / urlsplit(self.path).path.strip("/")
            if not file.is_file() or "sig=hush" not in self.path:
                return self.send_error(403)
            data, (start, last) = file.read_bytes(), map(int, re.findall(r"\d+", self.headers["Range"]))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{min(last, len(data) - 1)}/{len(data)}")
            self.end_headers()
            self.wfile.write(data[start : last + 1])

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_signed_url_is_a_layer_and_an_input_and_its_signature_is_not_kept(
    plugin, run, archive, source, host, until, said, tmp_path, monkeypatch
):
    project, public = QgsProject.instance(), f"{host.url}/exact.tfold"
    plugin.menus.commands.open_path(public)
    assert "access is denied" in said()
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: (f" {public}?sig=hush ", True))
    trigger(plugin.menus.main, "Open archive from URL")
    until(project.mapLayers)
    (layer,) = project.mapLayers().values()
    assert (layer.name(), archive_of(layer)) == ("exact", public)
    assert identify(layer, 70, 30) == read(source)[:, 30, 70].tolist()
    for given in (layer, f"{public}?sig=hush"):
        part = run("decompress", INPUT=given, EXTENT=box(20, 30, 40, 50), OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]
        assert np.array_equal(read(part), read(source)[:, 30:80, 20:60])
        assert run("compare", INPUT=source, OTHER=given)["MAX_ERROR"] == 0
    verify = QgsApplication.processingRegistry().algorithmById("terrafold:verify")
    for given in (layer.source(), f"{public}?sig=hush"):
        assert verify.preprocessParameters({"INPUT": given}) == {"INPUT": public}

    assert project.write(str(tmp_path / "map.qgs"))
    assert QgsLayerDefinition.exportLayerDefinition(str(tmp_path / "a.qlr"), project.layerTreeRoot().children())[0]
    for text in ((tmp_path / name).read_text() for name in ("map.qgs", "a.qlr")):
        assert public in text and "hush" not in text
    assert project.read(str(tmp_path / "map.qgs"))
    assert QgsLayerDefinition.loadLayerDefinition(str(tmp_path / "a.qlr"), project, project.layerTreeRoot())[0]
    assert [layer.isValid() and layer.width() for layer in project.mapLayers().values()] == [256, 256]


def test_the_proxy_is_used_for_a_remote_archive_and_not_for_the_view(
    run, archive, source, host, open_layer, monkeypatch
):
    for name in ("http_proxy", "all_proxy", "GDAL_HTTP_PROXY"):
        monkeypatch.setenv(name, host.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    url = "http://127.0.0.1:1/exact.tfold?sig=hush"  # only the proxy has it
    with qgis_proxy(Host="127.0.0.1", Port=str(host.server_port)):
        layer = open_layer(url)
        assert identify(layer, 70, 30) == read(source)[:, 30, 70].tolist()
        assert np.array_equal(
            read(run("gdal:translate", INPUT=layer, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]), read(source)
        )
        assert set(host.asked) == {url}
        gdal.VSIStatL("/vsicurl/http://127.0.0.1:1/other.tif")
        assert "http://127.0.0.1:1/other.tif" in host.asked
