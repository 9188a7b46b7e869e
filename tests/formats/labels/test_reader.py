import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from edgehsi import InputError
from edgehsi.formats.labels.reader import read_labels
from tests.formats.envi.examples import gdal, write_envi

TRUTH = np.zeros((4, 6), np.uint8)
TRUTH[0:2, 1:4] = 1
TRUTH[2:4, 4:6] = 2
PALETTE = np.array([(0, 0, 0), (0, 0, 255), (255, 0, 0)], np.uint8)


def indexed(indices, palette):
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    return image


@pytest.mark.parametrize(
    "image",
    [
        Image.fromarray(TRUTH),
        Image.fromarray(TRUTH.astype(np.uint16)),
        Image.fromarray(TRUTH).convert("RGB"),
        Image.fromarray(PALETTE[TRUTH]),
        Image.fromarray(np.where(TRUTH[..., None], PALETTE[TRUTH], 255).astype(np.uint8)),
        Image.fromarray(np.dstack([PALETTE[TRUTH] | 9, (TRUTH > 0) * np.uint8(128)])),
        indexed(TRUTH, PALETTE[[0, 2, 1]]),
        indexed(2 - TRUTH, PALETTE[::-1]),
    ],
    ids=["grey", "16 bits", "grey as RGB", "on black", "on white", "on nothing", "indexed", "background last"],
)
def test_png(tmp_path, image):
    image.save(tmp_path / "a.png")
    assert_array_equal(read_labels(tmp_path / "a.png", (4, 6)).labels, TRUTH)


def test_colours_name_their_classes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PALETTE[TRUTH])
    labels = read_labels(tmp_path / "a.tif")
    assert (labels.names, labels.colours) == ({1: "#0000ff", 2: "#ff0000"}, {1: (0, 0, 255), 2: (255, 0, 0)})


def test_soft_brushes_photographs_and_jpeg_do_not_pass_silently(tmp_path, caplog):
    picture = PALETTE[TRUTH]
    picture[2, 1] = (0, 0, 128)
    Image.fromarray(picture).save(tmp_path / "soft.png")
    read_labels(tmp_path / "soft.png")
    assert "anti-aliasing" in caplog.text
    photograph = Image.fromarray(np.random.default_rng(0).integers(0, 255, (30, 30, 3), np.uint8))
    for name, message in (("a.png", "flat colour"), ("a.jpg", "Use PNG")):
        photograph.save(tmp_path / name)
        with pytest.raises(InputError, match=message):
            read_labels(tmp_path / name)


def test_no_data_is_unlabelled_in_every_format(tmp_path):
    marked = np.where(TRUTH, TRUTH.astype("i2"), -1)
    write_envi(tmp_path / "a.hdr", marked[:, None], extra="data ignore value = -1")
    np.save(tmp_path / "a.npy", np.where(TRUTH, TRUTH, np.nan)[..., None])
    np.savetxt(tmp_path / "a.csv", TRUTH, "%d", ",")
    with gdal(tmp_path / "a.tif", "w", "GTiff", 6, 4, 1, dtype="int16", nodata=-1) as image:
        image.write(marked, 1)
    for name in ("a.hdr", "a.npy", "a.tif", "a.csv"):
        assert_array_equal(read_labels(tmp_path / name, (4, 6)).labels, TRUTH)


@pytest.mark.parametrize(
    ("values", "message"),
    [(TRUTH.T, "transposed"), (TRUTH[1:], "3 lines"), (TRUTH / 2, "one is 0.5"), (TRUTH - 3.0, "one is -3")],
)
def test_wrong_labels_are_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / "a.npy", (4, 6))


@pytest.mark.parametrize(
    "content",
    [
        "class,first_line,last_line,first_sample,last_sample\nPP,2,3,4,5\nPET,0,1,1,3",
        "Boxes\n\nX0;Y0;X1;Y1;Label\n1,0;0,0;3,0;1,0;PET\n5;3;4;2;PP\nTotal;3;7;3;",
        "name\tx1\ty1\tx2\ty2\nPET\t1\t0\t3\t1\nPP\t4\t2\t5\t3",
        "class,x,y,width,height,note\nPET,1,0,3,2,wet\nPP,4,2,2,2,",
        "material,row_start,row_stop,col_start,col_stop\nPET,0,2,1,4\nPP,2,4,4,6",
        "label,name,left,top,right,bottom\n1,PET,1,0,3,1\n2,PP,4,2,5,3",
        "line,sample,class\n" + "\n".join(f"{y},{x}.5,{['PET', 'PP'][TRUTH[y, x] - 1]}" for y, x in np.argwhere(TRUTH)),
    ],
)
def test_rectangles_and_points(tmp_path, content):
    (tmp_path / "a.csv").write_text(content, encoding="utf-16")
    labels = read_labels(tmp_path / "a.csv", (4, 6))
    assert_array_equal(labels.labels, TRUTH)
    assert labels.names == {1: "PET", 2: "PP"}


def test_numbers_keep_their_values_and_overlaps_are_pointed_out(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("x,y,class\n0,0,7\n1,0,300\n0,0,9")
    assert read_labels(tmp_path / "a.csv", (1, 2)).labels.tolist() == [[9, 300]]
    assert "rows 4 cover" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("PET,0,1,1,3", "expected the headings"),
        ("class,x0,x1,y0,y1\nPET,0,6,0,1", "row 2 covers samples 0 to 6.*sample_stop"),
        ("class,x,y\nPET,-1,0", "row 2 covers samples -1"),
        ("class,x,y\nPET,1,1\nPET,one,0", "under 'x' in row 3"),
        ("class,x,y\nPET,1,1\n,1,0", "row 3 has no class"),
        ("class,x,y\n70000,1,1", "row 2 is 70000"),
        ("x,y,class\n1,1,PET, clear", "more cells"),
        ("x,y\n1,1", "which column holds the classes"),
        ("class,x0,y0,x1\nPET,1,1,2", "expected the headings"),
        ("class,x,y,width\nPET,1,1,2", "only one axis"),
    ],
)
def test_faulty_label_tables_are_refused(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / "a.csv", (4, 6))
