"""Made-up data, and readers and a subscriber that share no code with the product."""

import time

import msgpack
import numpy as np
import zmq

TIMEOUT_S = 60


def materials(bands=40, classes=4, pixels=300, seed=0, noise=0.02):
    """Smooth reflectance spectra that overlap a little, as (spectra, labels, wavelengths)."""
    rng = np.random.default_rng(seed)
    position = np.linspace(0, 1, bands)
    dips = rng.uniform(0.05, 0.3, (classes, 3, 1)) * np.exp(
        -(((position - rng.uniform(0, 1, (classes, 3, 1))) / 0.15) ** 2)
    )
    targets = np.arange(pixels) % classes
    spectra = (0.9 - dips.sum(axis=1))[targets] * rng.uniform(0.6, 1.0, (pixels, 1))
    return np.abs(spectra + rng.normal(0, noise, spectra.shape)) + 0.02, targets + 1, 900 + 800 * position


def references(bands, samples, seed=0):
    rng = np.random.default_rng(seed)
    dark = rng.uniform(80, 120, (bands, samples))
    return dark, dark + rng.uniform(2500, 3300, (bands, samples))


def counts_of(reflectance, dark, white):
    return np.rint(dark + (white - dark) * reflectance).astype(np.uint16, order="C")


def write_envi(path, lines, wavelengths_nm=None, extra=""):
    """(lines, bands, samples) as BIL, without any of our code."""
    code = {"uint8": 1, "int16": 2, "float32": 4, "float64": 5, "uint16": 12}[lines.dtype.name]
    header = "ENVI\nlines = {}\nbands = {}\nsamples = {}\n".format(*lines.shape)
    header += f"data type = {code}\ninterleave = bil\nbyte order = 0\n{extra}"
    if wavelengths_nm is not None:
        header += f"wavelength units = nm\nwavelength = {{{', '.join(map(str, wavelengths_nm))}}}\n"
    path.write_text(header)
    lines.tofile(path.with_suffix(".raw"))
    return path


def read_map(path):
    import spectral

    return spectral.envi.open(str(path)).read_band(0)


def real_pixels(path):
    """A cube as float64 (pixels, bands) with its wavelengths, through Spectral Python."""
    import spectral

    image = spectral.envi.open(str(path))
    return np.array(image.open_memmap(), dtype=np.float64).reshape(-1, image.nbands), image.bands.centers


def until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Listener:
    """A subscriber as users write it, with nothing but pyzmq and msgpack."""

    def __init__(self, endpoint, topics=("",), **options):
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        self.socket.linger = 0
        self.socket.rcvtimeo = TIMEOUT_S * 1000
        for name, value in options.items():
            setattr(self.socket, name, value)
        for topic in topics:
            self.socket.subscribe(topic)
        self.socket.connect(endpoint)
        self.heard = []

    def until(self, topic, condition=lambda fields: True):
        deadline = time.monotonic() + TIMEOUT_S
        while time.monotonic() < deadline:
            (frame,) = self.socket.recv_multipart()
            name, body = frame.split(b" ", 1)
            self.heard.append((name.decode(), msgpack.unpackb(body)))
            if self.heard[-1][0] == topic and condition(self.heard[-1][1]):
                return self.heard[-1][1]
        raise TimeoutError(f"no such {topic} message came")

    def all(self, topic):
        return [fields for name, fields in self.heard if name == topic]

    def labels(self):
        return {fields["line"]: np.frombuffer(fields["labels"], "<u2") for fields in self.all("line")}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.socket.close()
