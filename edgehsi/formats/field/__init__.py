"""The files of field spectrometers, one at a time or by the folder."""
