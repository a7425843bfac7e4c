"""The image's health check: succeeds if the service in this container is ready."""

import http.client
import os
import ssl
import sys

port = int(os.environ.get("ABSLOPE_PORT") or 8000)
if os.environ.get("ABSLOPE_TLS_CERT"):
    # The certificate names the public host, not loopback, and nothing secret is sent.
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=4, context=context)
else:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=4)

try:
    connection.request("GET", "/health/ready")
    status = connection.getresponse().status
except (OSError, http.client.HTTPException) as error:
    sys.exit(f"no answer on port {port}: {error}")
if status != 200:
    sys.exit(f"not ready: status {status}")
