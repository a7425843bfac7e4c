"""Every way into an ABSLOPE model: HTTP service, command line and client."""
