"""healthcheck.py PORT PATH: exits with 0 if that page on this machine answers 200, and otherwise with 1."""

import sys
from http.client import HTTPConnection, HTTPException  # unlike urllib, it ignores a container's http_proxy

connection = HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=4)
try:
    connection.request("GET", sys.argv[2])
    response = connection.getresponse()
except (OSError, HTTPException) as error:
    sys.exit(str(error))
sys.exit(0 if response.status == 200 else f"{response.status} {response.reason}")
