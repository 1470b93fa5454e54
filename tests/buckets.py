"""Emulators of S3 and of Cloud Storage on 127.0.0.1, and settings that keep their clients from looking elsewhere."""

import functools
import logging
import os
import threading
import uuid
from http.server import ThreadingHTTPServer

import fsspec
import pytest

from loudar_jax.storage.locations import local_files, locate

_DUMMIES = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "FSSPEC_GS_TOKEN": "anon",
    "NO_GCE_CHECK": "true",
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # which would ask Google itself about each bucket, over gRPC
}


class Traffic:
    """What the emulators have served. `fault(method, path)` may give a status to answer with instead."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.served, self.failed, self.fault = [], [], lambda method, path: None

    def refusal(self, method, path):
        status = self.fault(method, path)
        (self.failed if status else self.served).append((method, path))
        return status

    def fail_first_tries(self, every=1):
        """A 503 for every n-th kind of request, the first time that it is made."""
        seen = set()

        def fault(*request):
            new = request not in seen
            seen.add(request)
            return 503 if new and len(seen) % every == 0 else None

        self.fault = fault


traffic = Traffic()


def _serve(server):
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


@functools.cache
def _s3():
    from moto.server import create_backend_app
    from werkzeug import Request, Response
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto, one_at_a_time = create_backend_app("s3"), threading.Lock()

    def app(environ, start):
        with one_at_a_time:
            if status := traffic.refusal(environ["REQUEST_METHOD"], environ["PATH_INFO"]):
                Request(environ).get_data()
                code = {403: "AccessDenied", 503: "ServiceUnavailable"}[status]
                return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)(environ, start)
            return moto(environ, start)

    return {"AWS_ENDPOINT_URL": _serve(make_server("127.0.0.1", 0, app, threaded=True))}


@functools.cache
def _gs():
    from gcp_storage_emulator.server import RequestHandler
    from gcp_storage_emulator.storage import Storage

    class Handler(RequestHandler):
        def parse_request(self):
            if not super().parse_request():
                return False
            if status := traffic.refusal(self.command, self.path):
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                self.send_error(status)
            return not status

    storage = Storage(use_memory_fs=True)
    return storage, {
        "STORAGE_EMULATOR_HOST": _serve(ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, storage)))
    }


def new_bucket(scheme, monkeypatch):
    """An empty bucket, which this process and its children can reach."""
    for name in ("s3fs", "moto", "flask_cors") if scheme == "s3" else ("gcp_storage_emulator",):
        pytest.importorskip(name, reason="install the s3, gcs and emulators extras")
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in _DUMMIES.items():
        monkeypatch.setenv(name, value)
    for name, value in (_s3() if scheme == "s3" else _gs()[1]).items():
        monkeypatch.setenv(name, value)
    for known in list(fsspec.config.conf):
        monkeypatch.delitem(fsspec.config.conf, known)
    monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "anon"})  # The environment was read on import.
    traffic.reset()
    bucket = f"b{uuid.uuid4().hex[:12]}"
    if scheme == "gs":
        from gcp_storage_emulator.handlers.buckets import create_bucket

        gcsfs = pytest.importorskip("gcsfs")
        assert gcsfs.GCSFileSystem is gcsfs.core.GCSFileSystem
        create_bucket(bucket, _gs()[0])
    else:
        fsspec.filesystem(scheme).mkdir(bucket)
    return locate(f"{scheme}://{bucket}")


def upload_folder(folder, url):
    for name, path in local_files(folder).items():
        (url / name).upload(path)
    return url
