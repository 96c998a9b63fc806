"""An S3 service: SeaweedFS, behind an nginx that adds TLS, logs requests and can answer 503."""

import json
import os
from collections import Counter
from contextlib import contextmanager

from tests.hosts.network import ADDRESSES, HOME, run
from tests.runtime.cluster.processes import wait_until

BUCKET = "s3://bucket"
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": f"https://{ADDRESSES['store']}",
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    **dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull),
}
_NGINX = """
user root; daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    log_format brief '$request_method $status $request_length $bytes_sent $request_uri';
    access_log requests.log brief;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
    uwsgi_temp_path t; scgi_temp_path t;
    upstream s3 { server 127.0.0.1:8333; keepalive 32; }
    server {
        listen ADDRESS:443 ssl; ssl_certificate own.pem; ssl_certificate_key own.pem;
        client_max_body_size 0; default_type application/xml;
        location / {
            if (-f ROOT/throttled) { return 503 '<Error><Code>SlowDown</Code></Error>'; }
            proxy_pass http://s3; proxy_http_version 1.1;
            proxy_set_header Host $http_host; proxy_set_header Connection "";
            proxy_buffering off; proxy_request_buffering off; proxy_buffer_size 256k;
            proxy_buffers 4 256k; client_body_buffer_size 256k;
        }
    }
}
"""
# SeaweedFS insists on sockets in /tmp, where it may itself be installed.
_WEED = """
cp "$(command -v weed)" weed && mount -t tmpfs tmpfs /tmp && exec ./weed
server -dir=data -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false
-master.electionTimeout=1s -master.volumeSizeLimitMB=2048 -volume.max=64 -volume.minFreeSpace=0
-s3 -s3.config=s3.json -s3.port.iceberg=0
"""


class Store:
    """``small`` keeps the data in memory, on a disk whose size can be changed."""

    def __init__(self, network, small):
        self._network, self._home = network, network.root / "store"
        self._disk = self._home / "data"
        self._disk.mkdir()
        if small:
            run("mount", "-t", "tmpfs", "-o", "size=4g", "tmpfs", self._disk)
        keys = {
            "accessKey": ENVIRONMENT["AWS_ACCESS_KEY_ID"],
            "secretKey": ENVIRONMENT["AWS_SECRET_ACCESS_KEY"],
        }
        identity = {"name": "test", "credentials": [keys], "actions": ["Admin"]}
        (self._home / "s3.json").write_text(json.dumps({"identities": [identity]}))
        text = _NGINX.replace("ADDRESS", ADDRESSES["store"]).replace("ROOT", HOME)
        (self._home / "nginx.conf").write_text(text)
        network.start("store", "nginx", "-e", "stderr", "-p", HOME, "-c", "nginx.conf")
        network.start("store", "sh", "-c", _WEED.replace("\n", " "))

    def await_bucket(self):
        from ncca_scale import storage

        wait_until(lambda: "Start Seaweed S3" in (self._network.logs / "store.log").read_text(), 60)
        fs, name = storage.filesystem(BUCKET)
        fs.mkdir(name)
        storage.write_json(f"{BUCKET}/ready.json", True)

    @contextmanager
    def counted(self):
        """Yield a Counter that then has the requests by method and by status, and the bytes."""
        counts = Counter()
        with open(self._home / "requests.log") as log:
            log.seek(0, os.SEEK_END)
            yield counts
            for method, status, received, sent, target in (line.split(" ", 4) for line in log):
                counts.update(["requests", "LIST" if "list-type=" in target else method, status])
                counts["bytes"] += int(received) + int(sent)

    @contextmanager
    def throttled(self):
        (self._home / "throttled").touch()
        try:
            yield
        finally:
            (self._home / "throttled").unlink()

    @contextmanager
    def full(self):
        """Shrink the disk to what it holds."""
        usage = os.statvfs(self._disk)
        used = (usage.f_blocks - usage.f_bfree) * usage.f_frsize
        run("mount", "-o", f"remount,size={used + 2**16}", self._disk)
        try:
            yield
        finally:
            run("mount", "-o", "remount,size=4g", self._disk)
