"""Finding a study's runs, and reading their headers, sidecars and confounds."""
