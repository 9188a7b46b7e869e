"""Labels as labelling tools and GIS programs save them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image, ImageFilter
from rasterio import Affine, features, warp

from edgehsi import InputError
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.labels.scene import Scene
from edgehsi.formats.options import ReadOptions
from tests.formats.envi.examples import gdal, write_envi

SHAPE = (24, 36)
BOXES = {"PE": (3, 4, 14, 20), "PVC": (20, 2, 33, 11)}  # left, top, right and bottom, between pixels
TRUTH = np.zeros(SHAPE, np.uint8)
for label, (left, top, right, bottom) in enumerate(BOXES.values(), 1):
    TRUTH[top:bottom, left:right] = label
UTM = {"map info": "UTM, 1, 1, 500000, 5000000, 2, 2, 33, North, WGS-84"}
TRANSFORM = Affine(2, 0, 500000, 0, -2, 5000000)
COLOURS = np.array([(0, 0, 0), (255, 0, 0), (0, 200, 90)], np.uint8)


def ring(box, scale=1):
    left, top, right, bottom = (scale * each for each in box)
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def labelme(shapes, scale=1):
    size = {"imageHeight": SHAPE[0] * scale, "imageWidth": SHAPE[1] * scale}
    return {"shapes": [{"label": name, "shape_type": kind, "points": points} for name, kind, points in shapes], **size}


def coco(outlines, size=SHAPE):
    images = [
        {"id": at, "file_name": name, "height": size[0], "width": size[1]}
        for at, name in enumerate(("x/b.png", "a_rgb.jpg"))
    ]
    annotations = [{"image_id": 1, "category_id": 9 - at, **each} for at, each in enumerate(outlines)]
    elsewhere = {"image_id": 0, "category_id": 8, "bbox": [0, 0, 2, 2]}
    categories = [{"id": 0, "name": "plastics"}, {"id": 9, "name": "PE"}, {"id": 8, "name": "PVC"}]
    return {"images": images, "annotations": [*annotations, elsewhere], "categories": categories}


def run_lengths(mask):
    return np.diff(np.r_[0, np.flatnonzero(np.diff(np.r_[0, mask.T.ravel()])), mask.size]).tolist()


def geojson(place, **more):
    shapes = [
        {
            "type": "Feature",
            "properties": {"id": 7, "class": name},
            "geometry": {"type": "Polygon", "coordinates": [place(ring(box))]},
        }
        for name, box in BOXES.items()
    ]
    return {"type": "FeatureCollection", "features": shapes, **more}


def on_map(points):
    return [(500000 + 2 * x, 5000000 - 2 * y) for x, y in points]


def in_system(system):
    return lambda points: np.transpose(warp.transform("EPSG:32633", system, *np.transpose(on_map(points)))).tolist()


def read(tmp_path, content, georeference=None, shape=SHAPE, **options):
    path = tmp_path / "labels.json"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return read_labels(path, Scene(shape, tmp_path / "a.raw", georeference or {}), ReadOptions(**options))


def roi_text(headings, first, separator):
    text = "; ENVI Output of ROIs (4.8)\n; Number of ROIs: 2\n; File Dimension: 36 x 24\n"
    for label, name in enumerate(("PE [Red] 176 points", "PVC"), 1):
        text += f";\n; ROI name: {name}\n; ROI rgb value: {{{label}, 0, 9}}\n; ROI npts: {np.sum(label == TRUTH)}\n"
    text += f"; {headings}\n"
    for label in (1, 2):
        for number, (y, x) in enumerate(np.argwhere(label == TRUTH) + first):
            text += "  " + separator.join(map(str, [*([number] if "ID" in headings else []), x, y, 0.25])) + "\n"
        text += "\n"
    return text


@pytest.mark.parametrize(
    ("content", "georeference"),
    [
        (labelme([(name, "polygon", ring(box)) for name, box in BOXES.items()]), None),
        (labelme([(name, "rectangle", ring(box, 3)[2::-2]) for name, box in BOXES.items()], scale=3), None),
        (coco([{"segmentation": [np.ravel(ring(box)).tolist()]} for box in BOXES.values()]), None),
        (coco([{"segmentation": [], "bbox": [x, y, r - x, b - y]} for x, y, r, b in BOXES.values()]), None),
        (coco([{"segmentation": {"size": SHAPE, "counts": run_lengths(each == TRUTH)}} for each in (1, 2)]), None),
        (geojson(list), None),
        (geojson(lambda points: [(x, -y) for x, y in points]), None),
        (geojson(on_map), UTM),
        (geojson(in_system("EPSG:4326")), UTM),
        (geojson(in_system("EPSG:3857"), crs={"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}), UTM),
        (roi_text("ID  X  Y  B1", 1, "  "), None),
        (roi_text("File X, File Y, B1", 0, ", "), None),
        ("file,class,x0,y0,x1,y1\na.png,PE,3,4,13,19\nb.png,PVC,0,0,5,5\na.png,PVC,20,2,32,10\n", None),
    ],
    ids=[
        *("LabelMe", "LabelMe enlarged", "COCO", "COCO boxes", "COCO masks", "GeoJSON in pixels", "GeoJSON downwards"),
        *("GeoJSON in UTM", "GeoJSON in degrees", "GeoJSON with a crs", "ROIs", "ROIs as CSV", "boxes of two scans"),
    ],
)
def test_each_format_gives_the_drawn_pixels(tmp_path, caplog, content, georeference):
    labels = read(tmp_path, content, georeference)
    assert_array_equal(labels.labels, TRUTH)
    assert labels.names == {1: "PE", 2: "PVC"}
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(("text", "lengths"), [("061M", [0, 6, 1, 3]), ("0PP1", [0, 1024])])
def test_coco_s_compressed_run_lengths(tmp_path, text, lengths):
    shape = (2, sum(lengths) // 2)
    labels = read(tmp_path, coco([{"segmentation": {"size": shape, "counts": text}}], shape), shape=shape).labels
    assert run_lengths(labels > 0) == lengths


def test_circles_points_and_lines(tmp_path):
    shapes = [
        ("a", "circle", [[10, 10], [10, 16]]),
        ("b", "point", [[30.7, 2.2]]),
        ("c", "line", [[20, 20.5], [29.5, 20.5]]),
    ]
    labels = read(tmp_path, labelme(shapes)).labels
    lines, samples = np.indices(SHAPE) + 0.5
    assert_array_equal(labels == 1, np.hypot(lines - 10, samples - 10) < 6)
    assert np.argwhere(labels == 2).tolist() == [[2, 30]]
    assert np.argwhere(labels == 3).tolist() == [[20, sample] for sample in range(20, 30)]


@given(st.integers(0, 10_000))
def test_any_polygon_with_a_hole_is_filled_as_gdal_fills_it(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, rng.integers(5, 12), endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    centre = rng.uniform(2, 22, 2)
    rings = [(centre + directions * rng.uniform(*radii, (len(angles), 1))).tolist() for radii in ((6, 20), (1, 4))]
    geometry = {"type": "MultiPolygon", "coordinates": [[[*each, each[0]] for each in rings]]}
    feature = {"type": "Feature", "properties": {"classification": {"name": "a"}}, "geometry": geometry}
    assert_array_equal(read(tmp_path_factory.getbasetemp(), [feature]).labels, features.rasterize([geometry], SHAPE))


@pytest.mark.parametrize(
    ("content", "georeference", "told"),
    [
        ({"_via_settings": {}}, None, "not polygons from LabelMe, COCO or GeoJSON"),
        ('{"shapes": [{"label": "a"', None, "cannot be read as JSON"),
        ({"shapes": [{"label": "a"}]}, None, "cannot be read as LabelMe .it lacks 'points'"),
        (labelme([(None, "point", [[1, 1]])]), None, "a shape has no class"),
        (labelme([("a", "mask", [[0, 0], [1, 1]])]), None, "type 'mask' are not read"),
        (labelme([("a", "point", [[float("nan"), 0]])]), None, "not finite"),
        ({**labelme([("a", "point", [[1, 1]])]), "imageWidth": 24}, None, "drawn on a picture of 24 lines and 24"),
        (geojson(on_map), None, "none of its 2 shapes lies on the image"),
        (geojson(on_map, crs={"properties": {"name": "EPSG:32633"}}), None, "has no map info"),
        (geojson(on_map, crs={"properties": {"name": "EPSG:32634"}}), UTM, "none of its 2 shapes"),
        (roi_text("ID  X  Y  B1", 1, "  ")[:-40], None, "cut short|cannot be read"),
        ("file,class,x,y\nb.png,PE,1,1\nc.png,PE,1,1\n", None, "labels of b.png, c.png.*a.raw"),
        ("file,width,height,class,xmin,ymin,xmax,ymax\na.png,18,12,PE,1,1,4,4\n", None, "0.5 times the size"),
        ("<annotation><object/></annotation>", None, "Pascal VOC"),
        ("\0\0'\n\0\0", None, "a shapefile"),
    ],
)
def test_what_cannot_be_laid_on_the_image_is_refused(tmp_path, content, georeference, told):
    with pytest.raises(InputError, match=told):
        read(tmp_path, content, georeference)


def test_the_property_of_the_class_can_be_named(tmp_path):
    content = geojson(list)
    for feature in content["features"]:
        feature["properties"] = {"owner": "x", "crop": feature["properties"]["class"]}
    with pytest.raises(InputError, match=r"owner, crop.*--name-column"):
        read(tmp_path, content)
    assert_array_equal(read(tmp_path, content, name_column="crop").labels, TRUTH)


@pytest.mark.parametrize(
    ("headings", "system"), [("lon,lat", "EPSG:4326"), ("Easting,Northing", "EPSG:32633"), ("x,y", "EPSG:32633")]
)
def test_points_in_map_coordinates(tmp_path, headings, system):
    points = in_system(system)([(3.5, 4.5), (30.5, 9.5)])
    rows = "".join(f"{x:.9f},{y:.9f},{name}\n" for (x, y), name in zip(points, BOXES, strict=True))
    labels = read(tmp_path, f"Field survey\n{headings},class\n{rows}", UTM).labels
    assert (labels[4, 3], labels[9, 30], np.count_nonzero(labels)) == (1, 2, 2)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # within rasterio
@pytest.mark.parametrize("kind", ["shifted", "finer", "turned", "in degrees", "ENVI"])
def test_a_raster_is_laid_on_by_its_place(tmp_path, kind):
    labels, transform, crs = {
        "shifted": (np.roll(TRUTH, -2, axis=1), TRANSFORM @ Affine.translation(2, 0), "EPSG:32633"),
        "finer": (np.kron(TRUTH, np.ones((3, 3), np.uint8)), TRANSFORM @ Affine.scale(1 / 3), "EPSG:32633"),
        "turned": (np.rot90(TRUTH), TRANSFORM @ Affine.translation(36, 0) @ Affine.rotation(90), "EPSG:32633"),
    }.get(kind, (TRUTH, TRANSFORM, "EPSG:32633"))
    if kind == "in degrees":
        resolution = {"dst_crs": "EPSG:4326", "dst_resolution": 3e-6}
        (labels,), transform = warp.reproject(TRUTH[None], src_transform=TRANSFORM, src_crs=crs, **resolution)
        crs = "EPSG:4326"
    path = tmp_path / "a.tif"
    with gdal(path, "w", "GTiff", *labels.shape[::-1], 1, crs, transform, "uint8") as image:
        image.write(labels, 1)
    if kind == "ENVI":
        part = "map info = {UTM, 2, 1, 500004, 4999998, 2, 2, 33, North}"
        path = write_envi(tmp_path / "part.hdr", TRUTH[1:, None, 1:], extra=part)
    assert_array_equal(read_labels(path, Scene(SHAPE, None, UTM)).labels, TRUTH)

    elsewhere = {"map info": UTM["map info"].replace("500000,", "400000,", 1)}
    with pytest.raises(InputError, match="lie elsewhere"):
        read_labels(path, Scene(SHAPE, None, elsewhere))


@pytest.mark.parametrize("mode", ["grey", "colour", "colour on white"])
@pytest.mark.parametrize("softening", ["bilinear", "lanczos", "blur"])
def test_soft_edges_are_left_unlabelled(tmp_path, caplog, mode, softening):
    large = np.roll(np.kron(TRUTH, np.ones((3, 3), np.uint8)), (1, 1), (0, 1))
    palette = np.where(np.arange(3)[:, None] == 0, 255, COLOURS).astype(np.uint8) if "white" in mode else COLOURS
    picture = Image.fromarray(large * 100 if mode == "grey" else palette[large])
    if softening == "blur":
        picture = picture.resize(SHAPE[::-1], Image.NEAREST).filter(ImageFilter.GaussianBlur(0.6))
    else:
        picture = picture.resize(SHAPE[::-1], getattr(Image, softening.upper()))
    picture.save(tmp_path / "a.png")
    labels = read_labels(tmp_path / "a.png", SHAPE).labels
    assert len(set(zip(labels[labels > 0], TRUTH[labels > 0], strict=True))) == len(np.unique(labels)) - 1 == 2
    assert "left unlabelled" in caplog.text


def test_single_points_and_thin_strokes_are_classes_and_no_blends(tmp_path, caplog):
    labels = TRUTH * 100
    labels[22, 3:20] = 50
    labels[15, 25] = labels[18, 30] = 150
    Image.fromarray(labels).save(tmp_path / "grey.png")
    assert_array_equal(read_labels(tmp_path / "grey.png").labels, labels)
    Image.fromarray(np.dstack([labels, 0 * labels, 0 * labels])).save(tmp_path / "red.png")
    assert_array_equal(read_labels(tmp_path / "red.png").labels, labels // 50)
    assert not caplog.text


@pytest.mark.parametrize(("mark", "dtype"), [(255, "u1"), (65535, "u2"), (-1, "i2"), (-9999, "f4")])
def test_the_mark_for_ignore_is_unlabelled(tmp_path, caplog, mark, dtype):
    is_outline = np.roll(TRUTH, 1, axis=0) != TRUTH
    for is_marked, is_warned_of in ((is_outline, False), (TRUTH == 0, True)):
        np.save(tmp_path / "a.npy", np.where(is_marked, mark, TRUTH.astype(int)).astype(dtype))
        assert_array_equal(read_labels(tmp_path / "a.npy").labels, np.where(is_marked, 0, TRUTH))
        assert ("WARNING" in caplog.text) == is_warned_of


@pytest.mark.parametrize("levels", [(255, 255), (128, 255)])
def test_255_is_a_class_in_a_mask_and_among_grey_levels(tmp_path, levels):
    labels = np.array([0, *levels], np.uint8)[TRUTH]
    Image.fromarray(labels).save(tmp_path / "a.png")
    assert_array_equal(read_labels(tmp_path / "a.png").labels, labels)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("masks/label_names.txt", "_background_\nPE\nPVC"),
        ("class_names.txt", "__ignore__\r\n_background_\r\nPE\r\nPVC\r\n"),
        ("labelmap.txt", "# label:color_rgb:parts:actions\nPVC:0,200,90::\nPE:255,0,0::\nbackground:0,0,0::\n"),
    ],
)
def test_names_beside_a_picture(tmp_path, name, text):
    (tmp_path / "masks").mkdir()
    (tmp_path / name).write_text(text)
    picture = Image.fromarray(TRUTH)
    picture.putpalette(COLOURS.tobytes())
    picture.save(tmp_path / "masks" / "label.png")
    for path in (tmp_path / "masks", tmp_path / "masks" / "label.png"):
        assert read_labels(path, SHAPE).names == {1: "PE", 2: "PVC"}


def test_the_colour_for_ignore_is_unlabelled(tmp_path):
    picture = COLOURS[[0, 2, 1]][TRUTH]
    picture[3, 3:14] = (224, 224, 192)
    Image.fromarray(picture).save(tmp_path / "a.png")
    assert_array_equal(read_labels(tmp_path / "a.png").labels, TRUTH)
