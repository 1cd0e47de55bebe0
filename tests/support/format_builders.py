"""Camera files, written from the formats' descriptions or by other libraries, never by lumimage."""

import json
import math
import struct

import h5py
import numpy as np
import scipy.io
import tifffile
from PIL import Image

from lumimage.io.formats import open_source
from lumimage.settings import Settings

STACK = (np.arange(4 * 6 * 8).reshape(4, 6, 8) * 211 + 300).astype(np.uint16)
"""No two values are equal, so any shift or swap shows."""
CUBE = np.moveaxis(STACK, 0, -1)
WAVELENGTHS = [900.0, 950.0, 1000.0, 1050.0]


def opened(path, **sections):
    return open_source(path, Settings(**sections))


def pages(source):
    return np.stack([source.read(page) for page in range(source.pages)])


def exposures(source):
    return [page.get("exposure_s") for page in source.header]


def tiff(path, data=STACK, **options):
    tifffile.imwrite(path, data, **({"photometric": "minisblack"} | options))


def ome_tiff(path):
    planes = {"ExposureTime": [10, 20, 30, 40], "ExposureTimeUnit": ["ms"] * 4}
    size = {"PhysicalSizeX": 0.05, "PhysicalSizeXUnit": "mm", "SignificantBits": 16}
    tiff(path, ome=True, metadata={"axes": "TYX", "Plane": planes, **size})


def micro_manager_tiff(path, data=STACK, bits=16):
    with tifffile.TiffWriter(path) as file:
        for number, frame in enumerate(data):
            tag = json.dumps({"Exposure-ms": 10 * (number + 1), "BitDepth": bits, "PixelSizeUm": 50})
            file.write(frame, metadata=None, extratags=[(51123, "s", 0, tag, False)])


def spe_2(path, data=STACK, polynomial=(0.0, 1.0), accumulations=1):
    header = bytearray(4100)
    frames, height, width = data.shape
    kind = {"float32": 0, "int32": 1, "int16": 2, "uint16": 3}[data.dtype.name]
    for offset, code, *values in [
        (10, "f", 0.25),
        (42, "H", width),
        (108, "h", kind),
        (656, "H", height),
        (668, "i", accumulations),
        (1446, "i", frames),
        (1510, "7H", 1, 1, width, 1, 1, height, 1),
        (1992, "f", 2.5),
        (3101, "b", len(polynomial) - 1),
        (3263, f"{len(polynomial)}d", *polynomial),
    ]:
        struct.pack_into(f"<{code}", header, offset, *values)
    path.write_bytes(header + data.tobytes())


def spe_3(path, regions=(STACK,), stamp_bytes=24):
    """``stamp_bytes`` of time stamps follow each frame."""
    frames = [
        b"".join(part.tobytes() for part in parts) + b"\xff" * stamp_bytes
        for parts in zip(*regions, strict=True)
    ]
    blocks = "".join(
        f'<DataBlock type="Region" count="1" width="{region.shape[2]}" height="{region.shape[1]}" '
        f'size="{region[0].nbytes}" stride="{region[0].nbytes}"/>'
        for region in regions
    )
    footer = (
        '<SpeFormat version="3.0" xmlns="urn:spe"><DataFormat>'
        f'<DataBlock type="Frame" count="{len(frames)}" pixelFormat="MonochromeUnsigned16" '
        f'size="{len(frames[0]) - stamp_bytes}" stride="{len(frames[0])}">{blocks}</DataBlock></DataFormat>'
        "<ShutterTiming><ExposureTime>250</ExposureTime></ShutterTiming></SpeFormat>"
    )
    header = bytearray(4100)
    struct.pack_into("<Q", header, 678, 4100 + sum(map(len, frames)))
    struct.pack_into("<f", header, 1992, 3.0)
    path.write_bytes(header + b"".join(frames) + footer.encode())


def b16(path, frame=STACK[0]):
    header = struct.pack("<4s6i", b"PCO-", 128 + frame.nbytes, 128, *frame.shape[::-1], -1, 0)
    path.write_bytes(header.ljust(128, b"\0") + frame.tobytes())


def hamamatsu(path, frame=STACK[0]):
    text = (
        b"[Acquisition],AcqMode=2,ExposureTime=14,5 ms"
        b'[Scaling],ScalingXType=1,ScalingXScale=0.05,ScalingXUnit="mm"'
    )
    header = struct.pack("<2s6H50x", b"IM", len(text), *frame.shape[::-1], 0, 0, 2)
    path.write_bytes(header + text + frame.tobytes())


def envi(path, cube=CUBE, interleave="bil", stored="<u2", wavelengths=WAVELENGTHS, unit="nm", more=""):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    path.with_suffix(".raw").write_bytes(cube.transpose(axes).astype(stored).tobytes())
    kind = {"i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12}[stored[1:]]
    path.write_text(
        f"ENVI\n; a comment\nsamples = {cube.shape[1]}\nlines = {cube.shape[0]}\nbands = {cube.shape[2]}\n"
        f"data type = {kind}\ninterleave = {interleave}\nbyte order = {int(stored[0] == '>')}\n"
        f"wavelength = {{\n{', '.join(map(str, wavelengths))}\n}}\n"
        + (f"wavelength units = {unit}\n" if unit else "")
        + more,
        encoding="utf-8",
    )


def hdf5(path, data=STACK, attributes=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/data", data=data, **options).attrs.update(attributes)


def matlab(path, version, **variables):
    """A dict stands for a struct. Version 7.3 is HDF5 behind a block of text, with each array's axes reversed."""
    if version != "7.3":
        scipy.io.savemat(path, variables, do_compression=version == "7")
        return

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field in value.items():
                store(item, *field)
        else:
            array = np.atleast_2d(np.array(list(map(ord, value)), "u2") if isinstance(value, str) else value)
            classes = {"float64": "double", "complex128": "double", "bool": "logical"}
            kind = "char" if isinstance(value, str) else classes.get(array.dtype.name, array.dtype.name)
            if array.dtype.kind == "c":
                array = array.view([("real", "f8"), ("imag", "f8")])
            item = group.create_dataset(name, data=array.T.astype("u1") if kind == "logical" else array.T)
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            store(file, *variable)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def fits(path, data=STACK, compressed=False, **cards):
    from astropy.io import fits

    header = fits.Header(list(cards.items()))
    (fits.CompImageHDU if compressed else fits.PrimaryHDU)(data, header).writeto(path)


def imagej_tiff(path, data, description="", **notes):
    """As ImageJ saves it; ``notes`` are its Info and Labels."""
    count = f"images={len(data)}\n" if data.ndim == 3 else ""
    tags = tifffile.imagej_metadata_tag(notes, ">") if notes else ()
    tiff(
        path,
        data,
        byteorder=">",
        description=f"ImageJ=1.54f\n{count}{description}",
        metadata=None,
        extratags=tags,
    )


def physpec(path, images, wavelengths, seconds):
    """The layout of Photon etc.'s program."""
    with h5py.File(path, "w") as file:
        file["Cube/Images"], file["Cube/Wavelength"], file["Cube/TimeExposure"] = images, wavelengths, seconds


def sif(path, data=STACK, seconds=0.25, data_type="Counts"):
    """An early version of Andor's text header, with no calibration."""
    frames, height, width = data.shape
    labels = "".join(f"{len(text)}\n{text}" for text in ("Pixel number", data_type, "Pixel number"))
    header = (
        "Andor Technology Multi-Channel File\n65538 1\n"
        f"65547 0 0 1 1700000000 -60 {'0 ' * 6}{seconds} 2 2 1 \0 2 1e-06 {'0 ' * 23}0\n"
        f"DU420\n{width} {height} 5\na.sif \n65538 1\nx\n65538 {'x' * 8}0 0\n65539 "
        + "0 1 0 0\n" * 3
        + "0\n" * 4
        + f"{labels}65541 1 {height} {width} 1 {frames} 1 {data.size} {height * width}\n"
        + f"65538 1 {height} {width} 1 1 1 0\n"
        + "0\n" * (frames + 1)
    )
    path.write_bytes(header.encode() + data.astype("<f4").tobytes())


def dng(
    path,
    counts,
    black=(256,) * 4,
    white=16383,
    seconds=0.25,
    mosaic=True,
    pattern="RG/GB",
    model="Camera",
    more=(),
):
    """A mosaic, or with ``mosaic`` False a grey or full-colour picture. ``counts`` include the black level."""
    tags = [
        (271, "s", 0, "Simulated", True),
        (272, "s", 0, model, True),
        (33434, "2I", 1, seconds if isinstance(seconds, tuple) else (round(seconds * 1000), 1000), True),
        (50706, "B", 4, (1, 4, 0, 0), True),
        (50708, "s", 0, "Simulated Camera", True),
        (50714, "H", len(black), black, True),
        (50717, "H", 1, white, True),
        *more,
    ]
    if mosaic:
        colours = ["RGB".index(letter) for letter in pattern.replace("/", "")]
        tags += [
            (33421, "H", 2, (pattern.count("/") + 1,) * 2, True),
            (33422, "B", len(colours), colours, True),
            (50713, "H", 2, (math.isqrt(len(black)),) * 2, True),
        ]
    tiff(
        path,
        counts.astype("u2"),
        metadata=None,
        extratags=tags,
        photometric="rgb" if counts.ndim == 3 else "minisblack",
    )
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages.first.tags["PhotometricInterpretation"].overwrite(32803 if mosaic else 34892)


def wdf(
    path,
    spectra,
    axis,
    unit=1,
    laser_nm=532.0,
    grid=None,
    places=None,
    flags=None,
    planned=None,
    seconds=0.5,
    depths=None,
):
    """``grid`` is (flags, columns, rows) with steps of 5 µm, and ``places`` the (x, y) of each spectrum."""

    def block(name, content):
        return struct.pack("<4sIQ", name, 0, 16 + len(content)) + content

    def named(key, name, kind, value):
        return (
            struct.pack("<cBHI", b"k", 0, key, len(name)) + name + struct.pack("<cBH", kind, 0, key) + value
        )

    (count, bands), planned = np.shape(spectra), planned or len(spectra)
    origins = [(11, 24, (133_000_000_000_000_000 + 2 * 10**7 * np.arange(count)).astype("<u8"))]
    origins += [] if places is None else [(3 + n, 5, np.array(places, "<f8")[:, n]) for n in (0, 1)]
    origins += [] if depths is None else [(5, 5, np.array(depths, "<f8"))]
    origins += [] if flags is None else [(17, 0, np.array(flags, "<u8"))]
    header = bytearray(496)
    struct.pack_into("<IQQIIII", header, 44, bands, planned, count, 4, 1, bands, len(origins))
    struct.pack_into("<II", header, 112, 1, 3 if grid else 1 + (count > 1))
    struct.pack_into("<If", header, 136, 6, 1e7 / laser_nm)
    scan = named(0x8001, b"Exposure Time", b"i", struct.pack("<i", round(500 * seconds)))
    scan += named(0x8002, b"Accumulations", b"i", struct.pack("<i", 2))
    properties = named(0x8003, b"Scan", b"p", struct.pack("<I", len(scan)) + scan)
    logged = b"".join(
        struct.pack("<II16s", kind, its_unit, b"") + values.tobytes().ljust(8 * planned, b"\0")
        for kind, its_unit, values in origins
    )
    path.write_bytes(
        block(b"WDF1", header)
        + block(b"DATA", np.asarray(spectra, "<f4").tobytes().ljust(4 * planned * bands, b"\0"))
        + block(b"YLST", struct.pack("<IIf", 4, 16, 0))
        + block(b"XLST", struct.pack("<II", 19, unit) + np.asarray(axis, "<f4").tobytes())
        + block(b"WXDM", b"PSET" + struct.pack("<I", len(properties)) + properties)
        + block(b"ORGN", struct.pack("<I", len(origins)) + logged)
        + (
            block(b"WMAP", struct.pack("<II6f4I", grid[0], 0, 0, 0, 0, 5, 5, 1, *grid[1:], 1, 0))
            if grid
            else b""
        )
    )


IMAGE_FILES = {
    "plain.tif": tiff,
    "big-endian.tif": lambda path: tiff(path, byteorder=">"),
    "deflated.tif": lambda path: tiff(path, compression="zlib", predictor=True, rowsperstrip=2),
    "lzw.tif": lambda path: tiff(path, compression="lzw", byteorder=">"),
    "tiled.tif": lambda path: tiff(path, tile=(16, 16)),
    "big.btf": lambda path: tiff(path, bigtiff=True),
    "imagej.tif": lambda path: tiff(path, imagej=True, metadata={"axes": "TYX"}),
    "imagej with one directory.tif": lambda path: tiff(path, imagej=True, truncate=True),
    "stack.ome.tif": ome_tiff,
    "micro-manager.tif": micro_manager_tiff,
    "Größe é.PNG": lambda path: Image.fromarray(STACK[0]).save(path),
    "version 2.spe": spe_2,
    "version 3.spe": spe_3,
    "frame.b16": b16,
    "frame.img": hamamatsu,
    "plain.h5": hdf5,
    "chunked.h5": lambda path: hdf5(path, STACK.astype(">u2"), chunks=(1, 2, 8), compression="gzip"),
    "plain.npy": lambda path: np.save(path, STACK),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(STACK)),
    "plain.npz": lambda path: np.savez(path, frames=STACK, exposure_ms=10),
    "deflated.npz": lambda path: np.savez_compressed(path, STACK),
    "version 6.mat": lambda path: matlab(path, "6", shot={"image": CUBE, "name": "cell"}),
    "version 7.mat": lambda path: matlab(path, "7", image=CUBE),
    "version 7.3.mat": lambda path: matlab(path, "7.3", image=CUBE),
    "plain.fits": fits,
    "tiled.fits": lambda path: fits(path, compressed=True),
}
"""Each writes ``STACK``, or its first frame if the format holds only one."""
