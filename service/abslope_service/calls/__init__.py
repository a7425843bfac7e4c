"""The inside of `abslope_service.client`, shared by its blocking and asynchronous forms."""
