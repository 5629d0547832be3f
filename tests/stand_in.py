"""Package indexes on loopback, whose small wheels lend this checkout's packages to a real pip and a real self-test."""

import io
import os
import re
import threading
import zipfile
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

ROOT = Path(__file__).resolve().parents[1]
PYTHON = ROOT / ".venv" / "bin" / "python"
(PACKAGES,) = (ROOT / ".venv").glob("lib/*/site-packages")
LENT_TORCH = f"import sys\nsys.path.insert(0, {str(PACKAGES)!r})\ndel sys.modules['torch']\nimport torch\n"


def wheel(name, version, files):
    """Its file name and its bytes."""
    stem, data = f"{name.replace('-', '_')}-{version}", io.BytesIO()
    files = {
        **files,
        f"{stem}.dist-info/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        f"{stem}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    record = "".join(f"{path},,\n" for path in (*files, f"{stem}.dist-info/RECORD"))
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in {**files, f"{stem}.dist-info/RECORD": record}.items():
            archive.writestr(path, content)
    return f"{stem}-py3-none-any.whl", data.getvalue()


class Index(ThreadingHTTPServer):
    """PyPI is at /simple, and PyTorch's indexes at /whl/<build>."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.files, self.served = f"http://127.0.0.1:{self.server_port}", {}, []
        self.cut = self.stall = ""  # a file whose name holds this is sent only in part, or not at all
        self.stalled, self.go_on = threading.Event(), threading.Event()

    def add(self, index, name, version, files):
        file, data = wheel(name, version, files)
        self.files[f"/{index}/{name}/"] = f'<a href="{file}">{file}</a>'.encode()
        self.files[f"/{index}/{name}/{file}"] = data


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        index, path = self.server, unquote(self.path)
        if path not in index.files:
            return self.send_error(404)
        data, is_page = index.files[path], path.endswith("/")
        if index.stall and index.stall in path and not is_page:
            index.stalled.set()
            index.go_on.wait(120)
        with suppress(ConnectionError):
            self.send_response(200)
            self.send_header("Content-Type", "text/html" if is_page else "application/octet-stream")
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if index.cut and index.cut in path and not is_page else data)
        if not is_page:
            index.served.append(path)

    def log_message(self, *_):
        pass


@contextmanager
def stand_in_index(folder, monkeypatch):
    """Points set-up, and nothing but it, at an index with a core and a CPU build of torch."""
    from terrafold.installation import environment, installer, standalone

    lent = folder / "lent"
    lent.mkdir(parents=True)
    for package in PACKAGES.iterdir():
        if not re.match(r"torch|functorch|pip|faiss|terrafold|__editable__|.*\.(pth|dist-info)$", package.name):
            (lent / package.name).symlink_to(package)
    (folder / "requirements-core.txt").write_text("lent-core\n")
    (folder / "requirements-remote.txt").write_text("lent-core\n")
    (folder / "requirements-learning.txt").write_text("torch\n")
    index = Index()
    index.add("simple", "lent-core", "1.0", {"lent.pth": str(lent)})
    index.add("whl/cpu", "torch", "2.13.0+cpu", {"torch/__init__.py": LENT_TORCH})
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    variables = {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": f"{index.url}/simple",
        "PIP_RETRIES": "1",
        "PIP_RESUME_RETRIES": "0",
        "TERRAFOLD_TORCH_INDEXES": f"{index.url}/whl",
        "TERRAFOLD_PYTHON_MIRROR": f"{index.url}/python",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(standalone, "BUILDS", dict(standalone.BUILDS))
    monkeypatch.setattr(environment, "PLUGIN_FOLDER", folder)
    monkeypatch.setattr(installer, "candidates", lambda *_: [str(PYTHON)])
    monkeypatch.setattr(installer, "nvidia_cards", list)
    threading.Thread(target=index.serve_forever, args=(0.05,), daemon=True).start()
    try:
        yield index
    finally:
        index.go_on.set()
        index.shutdown()
        index.server_close()
