"""The sink that records raw lines for replay. `edgehsi.formats.recording` reads them back."""
