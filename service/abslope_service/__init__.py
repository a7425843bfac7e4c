"""Every way into an ABSLOPE model: HTTP service, command line and client."""

import abslope  # noqa: F401 (keeps the import paths of earlier releases alive)
