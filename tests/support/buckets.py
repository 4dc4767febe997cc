"""moto's S3 server on loopback, behind a layer that records requests and injects faults."""

import contextlib
import logging
import threading
import uuid

import fsspec
import pytest


class Server:
    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self._moto = DomainDispatcherApplication(create_backend_app).get_application(
            {"HTTP_HOST": "s3.amazonaws.com", "PATH_INFO": "/"}  # picks the service; never called
        )
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.address = f"http://127.0.0.1:{self.http.port}"
        self.reset()

    def reset(self):
        self.sent, self._faults, self.before_change = [], [], lambda: None

    def fail(self, method, part, status, code, times=10**6):
        """Answer so to the next requests whose path and query hold `part`."""
        self._faults.append([method, part, status, code, times])

    def objects(self, bucket):
        from moto.s3.models import s3_backends

        keys = s3_backends["123456789012"]["aws"].get_bucket(bucket.removeprefix("s3://")).keys
        return {name: keys[name].value for name in list(keys)}

    def _answer(self, request, start):
        method, path = request["REQUEST_METHOD"], request["REQUEST_URI"]
        for fault in self._faults:
            if fault[0] in (method, "*") and fault[1] in path and fault[4]:
                fault[4] -= 1
                if request.get("CONTENT_LENGTH"):
                    request["wsgi.input"].read(int(request["CONTENT_LENGTH"]))
                # As S3 does, it quotes the request's credentials.
                quote = f"{request.get('HTTP_AUTHORIZATION')} {path}".replace("&", "&amp;")
                body = f"<Error><Code>{fault[3]}</Code><Message>{quote}</Message></Error>"
                start(f"{fault[2]} Fault", [("Content-Length", str(len(body)))])
                return [] if method == "HEAD" else [body.encode()]
        if method not in ("GET", "HEAD"):
            self.before_change()
        body = b"".join(self._moto(request, start))
        self.sent.append((method, path, len(body)))
        return [body]


@contextlib.contextmanager
def serving():
    import s3fs

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    thread = threading.Thread(target=server.http.serve_forever, daemon=True)
    thread.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", server.address)
        patch.setenv("AWS_ACCESS_KEY_ID", "made-up-key-hunter2")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret-hunter2")
        patch.setenv("AWS_SESSION_TOKEN", "made-up-token-hunter2")
        # The clients' own retries would hide ours.
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        patch.setattr(s3fs.S3FileSystem, "retries", 1)
        s3fs.S3FileSystem.clear_instance_cache()
        try:
            yield server
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            server.http.shutdown()
            server.http.server_close()


def s3():
    return fsspec.filesystem("s3", use_listings_cache=False)


def new_bucket():
    name = f"s3://b{uuid.uuid4().hex}"
    s3().mkdir(name)
    return name
