"""What to fit, with no data: options, presets and the specification."""
