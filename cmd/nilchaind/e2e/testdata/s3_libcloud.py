"""Stores the folder "in" with libcloud, or reads it back into "out": s3_libcloud.py put|get BUCKET."""

import os
import sys
from pathlib import Path
from urllib.parse import urlsplit

from libcloud.storage.drivers.s3 import S3StorageDriver

command, bucket = sys.argv[1:]
endpoint = urlsplit(os.environ["ENDPOINT"])
driver = S3StorageDriver(
    os.environ["AWS_ACCESS_KEY_ID"],
    os.environ["AWS_SECRET_ACCESS_KEY"],
    secure=endpoint.scheme == "https",
    host=endpoint.hostname,
    port=endpoint.port,
)
files = {str(path.relative_to("in")): path for path in Path("in").rglob("*") if path.is_file()}

if command == "put":
    container = driver.create_container(bucket)
    extra = {"content_type": "application/octet-stream", "meta_data": {"by": "libcloud"}}
    for key, path in files.items():
        if key == "large":
            with path.open("rb") as stream:
                container.upload_object_via_stream(stream, key, extra=extra)
        else:
            container.upload_object(str(path), key, extra=extra)
    for item in container.list_objects():
        if item.name not in files:
            assert item.delete(), item.name
else:
    assert bucket in [each.name for each in driver.list_containers()]
    container = driver.get_container(bucket)
    listed = container.list_objects()
    assert {item.name: item.size for item in listed} == {key: path.stat().st_size for key, path in files.items()}
    assert container.get_object("large").meta_data["by"] == "libcloud"
    for item in listed:
        path = Path("out", item.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        assert item.download(str(path)), item.name
        assert item.delete(), item.name
    assert container.delete()
