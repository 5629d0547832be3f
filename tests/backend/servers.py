"""Servers on loopback: of the web and of S3, which misbehave when they are told to, and a Dask cluster."""

import hashlib
import json
import logging
import os
import re
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from terrafold.backend.remote import filesystems


class _Files(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *arguments):
        pass

    def _reply(self, status, body=b"", length=None, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body) if length is None else length, **headers}.items():
            self.send_header(name, str(value))
        self.server.sent.append(len(body))  # before the client can see the answer
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        web, address = self.server, urlsplit(self.path)
        fault, path = web.faults.pop(0) if web.faults else None, web.folder / unquote(address.path[1:])
        if fault == "silence":
            time.sleep(0.5)
            self.close_connection = True
            return
        if web.password and web.password not in (address.query, self.headers.get("Authorization")):
            fault = 403
        if isinstance(fault, int) or not path.is_file():
            return self._reply(fault or 404)
        data, span = path.read_bytes(), re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        headers = {"ETag": f'"{hashlib.sha256(data).hexdigest()}"'} if web.has_etag else {}
        if not span or not web.has_ranges:
            return self._reply(200, data, **headers)
        start, part = int(span[1]), data[int(span[1]) : int(span[2]) + 1]
        headers["Content-Range"] = f"bytes {start}-{start + len(part) - 1}/{len(data)}"
        self.close_connection = fault == "cut"
        self._reply(206, part[: len(part) // 2] if fault == "cut" else part, len(part), **headers)


class WebServer(ThreadingHTTPServer):
    """`faults` has, for each next request, a status, "silence", "cut" or None. `sent` has each answer's bytes."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Files)
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_address[1]}"
        self.faults, self.sent, self.has_ranges, self.has_etag, self.password = [], [], True, True, ""
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, *arguments):
        pass

    def __exit__(self, *failure):
        self.shutdown()
        self.server_close()


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(filesystems, "PAUSES", (0.01,) * 4)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with WebServer(tmp_path) as server:
        yield server


class Bucket:
    def __init__(self, client, faults):
        self.client, self.name, self.faults = client, f"b{uuid.uuid4().hex[:12]}", faults
        self.url = f"s3://{self.name}"
        client.create_bucket(Bucket=self.name)

    def put(self, key, content):
        self.client.put_object(
            Bucket=self.name, Key=key, Body=content if type(content) is bytes else content.read_bytes()
        )
        return f"{self.url}/{key}"

    def put_folder(self, prefix, folder):
        """The files get their objects' times, so that both give the same archives."""
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            self.put(key := f"{prefix}/{path.relative_to(folder).as_posix()}", path)
            seconds = self.client.head_object(Bucket=self.name, Key=key)["LastModified"].timestamp()
            os.utime(path, (seconds, seconds))
        return f"{self.url}/{prefix}"

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def keys(self, prefix=""):
        found = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix).get("Contents", [])
        return [item["Key"] for item in found]


SECRET_KEY = "never-to-be-stored"


@pytest.fixture(scope="module")
def s3():
    """moto. A fault is a method, a part of a path, and a status or a function for the first such request."""
    import boto3
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, faults = DomainDispatcherApplication(create_backend_app), []

    def application(request, reply):
        for fault in [f for f in faults if f[0] == request["REQUEST_METHOD"] and f[1] in request["PATH_INFO"]][:1]:
            faults.remove(fault)
            if status := fault[2](request) if callable(fault[2]) else fault[2]:
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
                reply(f"{status} Fault", [("Content-Type", "application/xml")])
                return [b"<Error><Code>%s</Code></Error>" % (b"AccessDenied" if status == 403 else b"SlowDown")]
        return moto(request, reply)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        patch.setattr(filesystems, "PAUSES", (0.01,) * 4)
        yield boto3.client("s3"), faults
    server.shutdown()


@pytest.fixture
def bucket(s3):
    s3[1].clear()
    return Bucket(*s3)


@contextmanager
def cluster(folder):
    """A scheduler and two workers on loopback, started as the docs say."""
    dask, file, started = Path(sys.executable).with_name("dask"), folder / "scheduler.json", []

    def start(*arguments):
        quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        environment = {**os.environ, "TMPDIR": str(folder)}
        command = [dask, *arguments, *quiet]
        started.append(subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text().strip().endswith("}")):
            assert started[0].poll() is None
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        yield address, started
    finally:
        for process in started:
            process.kill()
            process.wait()
