"""HTTP that knows nothing of models: middleware, keys, request bodies, problems and scheduling."""
