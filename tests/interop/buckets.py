"""MinIO, which checks signatures as S3 does."""

import boto3
from botocore.config import Config

from bench.rig import fetch, until

IP, PORT = "127.81.0.9", 18900
KEY, SECRET = "my-key", "a/secret+of-the-bucket"


class Bucket:
    """A private bucket named my-bucket. Under the domain s3.test it is also a virtual host."""

    def __init__(self, rig):
        env = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_DOMAIN": "s3.test"}
        env |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off", "MINIO_CI_CD": "on", "HOME": str(rig.folder)}
        self.server = rig.start(["minio", "server", "--address", f"{IP}:{PORT}", "minio"], IP, PORT, env=env)
        self.s3 = self.client("s3")
        until("MinIO is ready", self._is_ready)
        self.s3.create_bucket(Bucket="my-bucket")

    def _is_ready(self):
        try:
            fetch(f"{self.server.url}/minio/health/cluster")
        except OSError:
            return False
        return True

    def client(self, service):
        config = Config(proxies={}, s3={"addressing_style": "path"})
        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
        return boto3.client(service, "us-east-1", endpoint_url=self.server.url, config=config, **keys)

    def put(self, key, body, media_type="application/octet-stream"):
        self.s3.put_object(Bucket="my-bucket", Key=key, Body=body, ContentType=media_type)
