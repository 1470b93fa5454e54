"""From a file's bytes to samples: where its audio lies, which library decodes it, and where in time it belongs."""
