"""A Hugging Face hub on loopback, with empty caches. Import the `hub` fixture: no request then leaves the machine."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest
from huggingface_hub import constants

COMMIT = "1" * 40


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        self.server.requests.append(path)
        owner, name, verb, revision, *file = [*path.removeprefix("/api/models").strip("/").split("/"), "", "", ""]
        folder, file = self.server.root / owner / name, "/".join(filter(None, file))
        if not folder.is_dir():
            return self.answer(404, b"", {"X-Error-Code": "RepoNotFound"})
        if revision in self.server.unknown_revisions:
            return self.answer(404, b"", {"X-Error-Code": "RevisionNotFound"})
        if verb == "revision":
            return self.answer(200, json.dumps({"id": f"{owner}/{name}", "sha": COMMIT}).encode())
        if verb == "tree":
            entries = [
                {"type": "file", "path": str(p.relative_to(folder)), "size": p.stat().st_size, "oid": _tag(p)}
                for p in folder.rglob("*.*")
            ]
            return self.answer(200, json.dumps(entries).encode())
        if not (folder / file).is_file():
            return self.answer(404, b"", {"X-Error-Code": "EntryNotFound"})
        return self.answer(200, (folder / file).read_bytes(), {"ETag": f'"{_tag(folder / file)}"'})

    do_HEAD = do_GET

    def answer(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "X-Repo-Commit": COMMIT, **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


def _tag(path):
    return hashlib.sha1(path.read_bytes()).hexdigest()


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Serves `hub.root / owner / name`. `hub.go_offline()` sets the client's offline switch."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.root, server.requests, server.unknown_revisions = tmp_path / "served", [], set()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", endpoint + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(constants, "HF_HOME", str(tmp_path / "hf"))
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hf" / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("LOUDAR_CACHE", str(tmp_path / "cache"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield SimpleNamespace(
        root=server.root,
        requests=server.requests,
        unknown_revisions=server.unknown_revisions,
        go_offline=lambda: monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True),
    )
    server.shutdown()
    server.server_close()
