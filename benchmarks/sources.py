"""The public files behind the published figures: who made each, where it is, and its checksum.

An address at the producer comes first where one serves the file without an account. The others
are copies in public repositories, at a fixed commit where it is known. Checksums are SHA-256 of
the content, after any gzip or compress, since archives pack one file in several ways.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_KU_BAND_HZ = 13.575e9
_REFRACTION = 40.3  # m^3 / s^2: the range error is this times the electrons per m^2, over f^2
_ALTIMETER_EPOCH = np.datetime64("1985-01-01T00:00:00")


@dataclass(frozen=True)
class DataFile:
    """One file of the data folder, and where to get it.

    Any one of `addresses` will do, and a zip is searched by checksum. With `convert`, all of them
    are fetched and combined by that function. With no address, `by_hand` says how to get the file.
    """

    name: str
    producer: str
    sha256: str | None
    addresses: tuple[str, ...] = ()
    convert: Callable[[Sequence[bytes]], bytes] | None = None
    by_hand: str = ""


def altimeter_table(parts: Sequence[bytes]) -> bytes:
    """Convert Jason-3's passes to a CSV of vertical TEC, keeping every tenth measurement.

    `parts` are JSON lists of seconds, latitudes, longitudes, and the Ku band's ionospheric range
    correction in metres.
    """
    seconds, north, east, metres = (np.concatenate(json.loads(part)) for part in parts)
    tec = -metres * _KU_BAND_HZ**2 / _REFRACTION / 1e16
    rows = ["time,lat,lon,vtec"]
    for i in np.flatnonzero(np.isfinite(tec))[::10]:
        numbers = round(north[i], 3), round((east[i] + 180) % 360 - 180, 3), round(tec[i], 2)
        rows.append(",".join([f"{_ALTIMETER_EPOCH + int(seconds[i])}Z", *map(str, numbers)]))
    return "\n".join([*rows, ""]).encode()


def _copy(repository: str, commit: str, path: str) -> str:
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{path}"


def _archive(repository: str, commit: str = "HEAD") -> str:
    return f"https://github.com/{repository}/archive/{commit}.zip"


def _altimeter(day: str, sha256: str) -> DataFile:
    stem = f"{int(day[4:6])}{int(day[6:])}"
    lists = (f"Epoch/{stem}sec", f"Orbit/{stem}glat", f"Orbit/{stem}glon", f"Dion/{stem}dion")
    commit = "73b53952948747fa95934a9a346fd3bad2b1f2b9"
    addresses = tuple(_copy(_DORIS, commit, f"AltimetryData/{name}.json") for name in lists)
    producer = "Jason-3: CNES, NASA, NOAA and EUMETSAT"
    return DataFile(f"points/jason3_{day}.csv", producer, sha256, addresses, altimeter_table)


def _igs(name: str, year: int, sha256: str) -> DataFile:
    path = f"DORISInput/IGSGIM/{year}/{name}"
    address = _copy(_DORIS, "c78a88152a3c4356ce639ec1385bd857c1c709ca", path)
    return DataFile(f"ionex/{name}.gz", "IGS", sha256, (address,))


def _picture(name: str, sha256: str, sipi: str = "") -> DataFile:
    own = [f"https://sipi.usc.edu/database/download.php?vol=misc&img={sipi}"] if sipi else []
    copies = map(_archive, ("quanyumath/WTTC", "MengyingLei/GLSKF", _LRTL))
    producer = "USC-SIPI" if sipi else "a standard test picture"
    return DataFile(f"image/{name}", producer, sha256, (*own, *copies))


def _beijing(part: str, sha256: str) -> DataFile:
    path = f"data/pm25/SampleData/pm25_{part}.txt"
    address = _copy("LMZZML/PriSTI", "f1292f04024fa37ddf1cadd1d9b6170e1f55dc75", path)
    return DataFile(f"records/pm25_{part}.txt", "Yi et al. 2016", sha256, (address,))


def _seattle(name: str, sha256: str) -> DataFile:
    path = f"data/traffic/seattle/{name}.mat"
    address = _copy("MengyingLei/stBKLM", "500017b0c5e9b56643a89d4bc2cad7eb77a112a0", path)
    return DataFile(f"traffic/{name}.mat", "Seattle's loop detectors", sha256, (address,))


def _repacked(name: str, producer: str, origin: str, form: str) -> DataFile:
    """Describe a file that was converted from what `origin`, a repository or a package, holds."""
    return DataFile(name, producer, None, by_hand=f"take it from {origin}, and save {form}")


_DORIS = "AlexZhang0220/DORIS-based-altimetry-VTEC"
_LRTL = "GongWenwuu/LRTL_Methods_Applications"
_SPINIFEX = "lofar-astron/spinifex"
_UPC, _CODE = "https://chapman.upc.es/tomion/rapid", "https://www.aiub.unibe.ch/download/CODE"
_EUROPE = "FearlessWu/WA_ion_model_PPP"
_TRACES = "the ASU video trace library"
_MADRIGAL = "MIT Haystack, CEDAR Madrigal"

# fmt: off
SOURCES = (
    DataFile("ionex/uqrg1150.19i.Z", "UPC-IonSAT",
           "f30a85f6bcd1e40facf3d17ffa3e6c940c7cf7bd2866fb251f5f9bc9301aca9c",
           (f"{_UPC}/2019/115_190425.15min/uqrg1150.19i.Z",
            _copy(_SPINIFEX, "HEAD", "spinifex/data/tests/uqrg1150.19i.Z"))),
    DataFile("ionex/codg2930.11i", "CODE, AIUB",
           "f1ae59d8a85da18ec053347ce926e2f9f92bb8a640dc38114da75c5fc622831d",
           (f"{_CODE}/2011/CODG2930.11I.Z",
            _copy("csobey/ionFR", "8ddadff4669ea4272878455a7861a5a2fd811488",
                  "test/codg2930.11i"))),
    DataFile("ionex/casg0010.99i.Z", "CAS",
           "db9d2de6f186e4235a25e5294e8f9f3eccc3c3055dc28d981c8eef5051d9847b",
           (_copy(_SPINIFEX, "02e43d6ca6c34c03899d7e95288926a79fa0d2c1",
                  "spinifex/data/tests/casg0010.99i.Z"),)),
    DataFile("ionex/igrg3380.10i", "IGS",
           "dfba1f4144ad8594d0294a962547886b823d1eded85277e0f5f8d016f5282e7c",
           (_copy("tomojitakasu/RTKLIB", "c033e62bcd311e4b3dcb8430a89597cc21be9f0b",
                  "test/data/sp3/igrg3380.10i"),)),
    DataFile("ionex/igsg0760.15i.gz", "IGS",
           "d9d27302a86a64ec76b8a0fd492c97fdabdc6f930c5e781b81c1aa488a820692",
           (_copy("MaciejPacki/ion_map", "ab3c0fd40e009e3d3c090fae27a4d67fa13e4411",
                  "tests/test_files/igsg0760.15i"),)),
    _igs("igsg3390.19i", 2019,
         "7298bf277fb004ee758f3eccb82e33daa464ab79c9862a10761ef80bf6a0cab0"),
    _igs("IGS0OPSFIN_20241290000_01D_02H_GIM.INX", 2024,
         "52992d7cf28e71b1f2fdaf84e15f7c21cdadf233fb3b8afd12a711d1adcb2ff6"),
    _igs("IGS0OPSFIN_20241320000_01D_02H_GIM.INX", 2024,
         "a98b6d6d0ee0a3e3fb8bf2e85d3b0db3f9dc1cd705fde331986661e407f06b4f"),
    DataFile("madrigal/gps230101g.002.frame0.every3rd.txt", _MADRIGAL,
           "64387d6a8caec69245552ffb88900c2c9db3b8942bffbe16e698b193943cc53c",
           (_copy("redshift-blueshift-1776/SummerResearch2023",
                  "d626e3a9722e3c82802ac916e0b2a8b2db2753d1", "cutdata.txt"),)),
    _altimeter("20191205", "eb6464378832c44721b7a688707dd72e08abd281475d8550eebb80b1e2694f52"),
    _altimeter("20240508", "abf3393a05080d692c59dfc9baeb00b72909c720edd87a336b1c3599fc981543"),
    _altimeter("20240511", "aff73eab4cd1d4b9bd221ec5f343057d8c5fad2c33beb2feacd97f93b6197738"),
    DataFile("points/ccl_2024183_30_5.h5", "IGS receivers",
           "5ea0b57f74c9cd1c1ec425adeae05327530074150bb7723a29a96817497a1dec",
           (_copy("eboesch/IonosphereModel", "469d4fe4d26a7e96260ebb5824f9f8184dd23392",
                  "example_code/2024/183/ccl_2024183_30_5.h5"),)),
    DataFile("ocean/alboranSST_small.nc", "CMEMS and GHER, Liege",
           "d1ccbab330642e47c9c23df046333ce2df2eb30c346acc4d3b806047ddc29e3b",
           (_copy("aida-alvera/DINEOF", "82ca5f31d9a354102620576c822506e6f646f8c8",
                  "SmallExample/alboranSST_small.nc"),
            _copy("aida-alvera/DINEOF", "HEAD", "SmallExample/alboranSST_small.nc"))),
    DataFile("weather/era5-2mt-2019-03-uk.grib", "Copernicus ERA5",
           "e5e82609f0e28e84822852e15d20c88dbb4b142a30264a7e6f87b9b5c7501df9",
           (_copy("pydata/xarray-data", "ad8beddce86c0395426c3e72a4ef0fa0ddcb48f0",
                  "era5-2mt-2019-03-uk.grib"),)),
    DataFile("records/co2.csv", "Keeling and Whorf",
           "16695fa2786e53414e5a6b54767a3fdf5de99cfbc68617f69d1362d92776a92f",
           (_copy("statsmodels/statsmodels", "v0.14.5", "statsmodels/datasets/co2/co2.csv"),)),
    DataFile("records/Example_DETha98.txt", "DE-Tha, TU Dresden",
           "0f9dde654632e1a30f50fd4d87fda214f8b42cfc70137f08e0718738965d4f7c",
           (_copy("bgctw/REddyProc", "85064fdeffcbe6483bd973c4cae7bc70c7cc4dcf",
                  "examples/Example_DETha98.txt"),
            _copy("bgctw/REddyProc", "48982d2d955a8ac9b867ce7c42c0a758e606f638",
                  "data/Example_DETha98.txt"))),
    _beijing("ground", "8f77b738ae4c50621705a308e606e6229564ad7ad20358986bd6031355f0ab5f"),
    _beijing("missing", "3f991eab5bbc5e644e61360e6b71ce45179c86cf650b3bb9a53771d8f9953fe3"),
    _beijing("latlng", "a7423dafe4ecdec5ba04b4b6b047a53df1b9c04aed0a2957f1c698761715d7c1"),
    DataFile("traffic/hangzhou.mat", "Hangzhou metro",
           "55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d",
           (_copy("xinychen/transdim", "66c27668c8314cec2b238a93e8951d7b9ead54d7",
                  "datasets/Hangzhou-data-set/tensor.mat"),)),
    DataFile("traffic/AbileneTM", "Internet2",
           "82d537e0e4081ef39675a2c0cb997881fcdf5537de369dd3403c87f65b977737",
           (_copy("jrayzhang6/CFR-RL", "a97a1b9a32123beaa14c519adeea14100701649f",
                  "data/AbileneTM"),)),
    DataFile("traffic/GEANT.mat", "GEANT",
           "42ac3957bde6892406b34ee4130b7a86fc95a2be03f4e41e39594c3eb22a6f92",
           (_copy("GongWenwuu/LSPTD", "1c2c8aa9c63b671589b8d90c419ae8a13edc0a59",
                  "data/GEANT.mat"),)),
    _seattle("sedata_amonth_matrix",
             "e577f0ef90d6fc577928dd862fe76bd1692fd6e67b46a5468560dbc3b63f4a7a"),
    _seattle("seattle_adj", "d4702df48ce99051a695b744c83552c155132f79d5405c28826c7402ff369189"),
    DataFile("video/suzie_qcif.mat", _TRACES,
           "5bed5bb2633fc3ee12a1d6c3e3781d85dc4151ab7303855962f7c40b1923ff47",
           (_copy("NavyZeng/Deep-Plug-and-Play-Prior-for-Low-Rank-Tensor-Completion-matconvnet-",
                  "bc9bed02d471a9e655ba9d924bff0cf7614460ea", "testsets/video/suzie_qcif.mat"),)),
    DataFile("video/hall_qcif.mat", _TRACES,
           "9b6bf69e1f412f6328ad45ff0c5c6b3103b22fbf79f9d3e53ae23c06beb7ecbf",
           (_archive(_LRTL),)),
    DataFile("video/news_rgb_10frames.mat", _TRACES,
           "14c24b7a484aa9ad94917be62a085246f9a4200871715cc4e0bad59c07f82e51",
           (_copy(
                "kang99999/Accelerated-Alternating-Least-Squar"
                "es-for-Tensor-Wheel-Decomposition-with-Applications",
                "69d68a8f7ddbcf0c3076b26d02cba5a27d7b31c9", "news.mat"),)),
    DataFile("volume/jasperRidge2_R198.mat", "AVIRIS, JPL",
           "7dd702f9958510f35c7fee35f7f18ecfca393c9eebd39bddf6c9b7d147754caa",
           (_copy("MeiShaohui/Spectral-Variability-Augmented-Sparse-Unmixing",
                  "9d0ce1f384d5d395374e0c24d44e49485bcb1d80", "data/jasperRidge2_R198.mat"),)),
    _picture("airplane_512.tiff",
             "ae9eba12b80df955e47585bf4a16332ea0dadc753668d3457c509564934dbd40", "4.2.05"),
    _picture("sailboat_512.tiff",
             "aa00ff3defadcd99e2e5fb5fbd06d12d6570284822a37186e3f8827f9bb4ca73", "4.2.06"),
    _picture("house_512.tiff",
             "82717baf56d3f48bc4e2767afc9f233e7f595ad150ca91932a4a8daa46b3300f", "house"),
    _picture("barbara_256.bmp",
             "ff971c0cf3ae729407d2595d2a65d82bddff10c9d0c791f58eef363019386162"),
    _picture("baboon_256.bmp",
             "bca50f9c18a4a20fa9fe5879976ca821d92879df02183bc376a189aa95e7d77a"),
    _picture("house_256.bmp",
             "4374c3f14734d53d87494466b847d6f818d25303c544b7386634834992e9e405"),
    _picture("peppers_256.bmp",
             "2dfb884e49ed5a0233cf74dcf6a3ca9ea3500380bfcbb56e4382b3c434c4e6a1"),
    DataFile("regional/isee_japan_20260810.npz", "ISEE, Nagoya University", None, by_hand=(
        "save its 288 maps of Japan for 2026-08-10 as the arrays tec (time, lat, lon), lat, lon "
        "and time_unix")),
    DataFile("land/modis_lst_heaton.npz", "MODIS, Heaton et al. 2019", None, by_hand=(
        "save Data/AllSatelliteTemps.RData of github.com/finnlindgren/heatoncomparison as the "
        "arrays truth and given (300 x 500), lat and lon")),
    _repacked("ionex/igs_20240508_30d.nc", "IGS", _DORIS,
              "the final maps of 30 days from 2024-05-08 as tec (361 times, 71 lat, 73 lon)"),
    _repacked("points/jason3_20240508_30d.csv.gz", "Jason-3: CNES, NASA, NOAA and EUMETSAT", _DORIS,
              "the passes of those days as sources.altimeter_table converts them"),
    _repacked("madrigal/madrigal_20240510T2000_from_figure.nc", _MADRIGAL,
              "a figure in FrontierDevelopmentLab/2025-HL-Ionosphere, or better from Madrigal",
              "the mean map of 20:00 to 20:25 UT as tec (1 time, 180 lat, 360 lon)"),
    _repacked("points/madrigal_los_global_20170906T135930.csv.gz", _MADRIGAL,
              "shibaji7/HighLatitudeSFE", "that epoch's columns date, tec, gdlat and glon"),
    _repacked("points/europe_ppp_20181104.nc", "IGS receivers", _EUROPE,
              "the columns time (minutes), lat, lon, elevation, mapping, stec, station_index and "
              "satellite_index, with the names in the attributes stations and satellites"),
    _repacked("points/europe_vtec_20181104_5min.csv.gz", "IGS receivers", _EUROPE,
              "time, lat, lon, station, sat, elevation and vertical tec at every fifth minute, "
              "after fitting the biases"),
    _repacked("varied/trentino_rain.npz", "Meteotrentino and Fondazione Mach", "cran/RMAWGEN",
              "rain (days of 1981 to 1990, 48 gauges) and lonlat"),
    _repacked("varied/knmi_radar.npz", "KNMI", "pySTEPS/pysteps-data",
              "hundredths_mm (92 scans of 2010-08-26, 128 km, 128 km)"),
    _repacked("varied/french_rivers.npz", "Hydroportail, Meteo-France and INRAE",
              "cran/airGRdatasets", "flow (7305 days from 1999, 19 rivers) and lonlat"),
    _repacked("varied/tide_can1998.npz", "producer not stated", "wesleybowman/UTide",
              "level (the 8760 hours of 1998)"),
    _repacked("varied/modis_ndvi.npz", "NASA; masks of Gerber et al. 2018", "florafauna/gapfill",
              "ndvi (48, 100, 100) and seen40, true where the 40% mask leaves a value"),
    _repacked("varied/modis_chlorophyll.npz", "NASA", "hvillalo/satin",
              "chl (360, 360), lat and lon"),
    _repacked("varied/landsat7.npz", "USGS", "cran/landsat", "july (6 bands, 300, 300)"),
    _repacked("varied/mitbih_208.npz", "MIT-BIH, PhysioNet", "scipy/dataset-ecg",
              "counts (108,000 samples)"),
    _repacked("varied/violin.npz", "EBU SQAM", "ondrejmokry/InpaintingAutoregressive",
              "samples (three seconds at 44.1 kHz)"),
    _repacked("varied/cmu_85_02.npz", "CMU", "numediart/MocapRecovery",
              "mm (810 frames, 41 markers, 3)"),
    _repacked("varied/motorcycle.npz", "Middlebury stereo 2014", "scikit-image",
              "disparity (250, 371) and colour (250, 371, 3)"),
    _repacked("varied/wdbc.npz", "Wolberg, Street and Mangasarian", "scikit-learn",
              "table (569 tumours, 30 features)"),
    *(
        DataFile(f"madrigal/gps{day}g.002.hdf5", _MADRIGAL, None, by_hand=(
            "Madrigal asks for your name and address: at cedar.openmadrigal.org choose instrument "
            "8000, that day, and the gridded TEC (kind of data 3500) as HDF5"))
        for day in ("170908", "170903")
    ),
    *(
        DataFile(f"video/{name}_qcif.yuv", _TRACES, None, by_hand=(
            "unpack its QCIF archive from trace.eas.asu.edu/yuv with 7z"))
        for name in ("coastguard", "news", "salesman", "foreman", "highway", "container")
    ),
)
# fmt: on
