"""Formats that are not read, told by their first bytes so that the error can name them."""

import re

from ncca_scale.errors import InputError

_TABLE = "Save it as Parquet or CSV."
_ARRAY = "Save its values as .npy or zarr, with one sample in each row."
_UNPACK = "Unpack it, and name what is inside."
_FROM_R = "In R, save it with write.csv, arrow::write_parquet or Matrix::writeMM."
_SPARSE = (
    "Load it with sklearn.datasets.load_svmlight_file, and save it with scipy.sparse.save_npz."
)

_FORMATS = (
    (rb"(?i)(\s|%[^\n]*\n)*+@relation\b", ".arff", "an ARFF file", _TABLE),
    (
        rb"(#[^\n]*\n)*+([-+\d.,eE]*+([ \t]+qid:\d+)?[ \t]*(#[^\n]*)?\r?\n){0,20}"
        rb"[-+\d.,eE]*+([ \t]+qid:\d+)?([ \t]+\d+:[-+\d.eE]++){2}",
        ".svm .svmlight .libsvm",
        "an svmlight (LIBSVM) file",
        _SPARSE,
    ),
    (rb"[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", ".rds", "an R data file (.rds)", _FROM_R),
    (rb"RD[XAB][23]\n", ".rdata .rda", "an R workspace (.RData)", _FROM_R),
    (rb"\$FL[23]@", ".sav", "an SPSS file", _TABLE),
    (rb"<stata_dta>", ".dta", "a Stata file", _TABLE),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", ".sas7bdat .xpt", "a SAS file", _TABLE),
    (rb"\xd0\xcf\x11\xe0", "", "an old (.xls) or encrypted workbook", "Save it as CSV or .xlsx."),
    (rb"SQLite format 3\0", "", "an SQLite database", _TABLE),
    (rb"(?s).{8}DUCK[^ -~]", ".duckdb", "a DuckDB database", _TABLE),
    (rb"Obj\x01", ".avro", "an Avro file", _TABLE),
    (rb"ORC[^ -~\t\r]", ".orc", "an ORC file", _TABLE),
    (rb"(?s)GRIB...[\x01\x02]", ".grib .grib2 .grb", "a GRIB file", "Save it as NetCDF."),
    (rb"\x0e\x03\x13\x01", "", "an HDF4 file", "Convert it to HDF5 or NetCDF."),
    (rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|GIF8[79]a", "", "an image", _ARRAY),
    (rb"(?s)RIFF....WAVE|fLaC|OggS\0|ID3[\x02-\x04]", "", "an audio file", _ARRAY),
    (rb"(?s).{344}n[+i]1\0|.{4}n\+2\0", ".nii", "a NIfTI image", _ARRAY),
    (rb"(?s).{128}DICM", ".dcm", "a DICOM image", _ARRAY),
    (rb"\xffBIOSEMI", ".edf .bdf .fif", "an EDF, BDF or FIF recording", _ARRAY),
    (rb"SIMPLE  = ", ".fits", "a FITS file", _ARRAY),
    (rb"FCS[23]\.\d    ", ".fcs", "an FCS file", _TABLE),
    (rb"##fileformat=VCF", ".vcf", "a VCF file", _ARRAY),
    (rb"GGUF[^ -~]", ".gguf", "a GGUF file", _ARRAY),
    (
        rb'(?s)\s*\{.*"(Biological Observation Matrix|http://biom-format\.org)',
        ".biom",
        "a BIOM table",
        "Convert it with biom convert --to-tsv, and pass --transpose.",
    ),
    (
        rb"(?is)\W*xmlns:cpt|(.*[\r\n])?cpt:(X|Y|nfields|field)\b"
        rb"|\s*ST(N|ATIONS?)\s[^\n]*\n\s*LAT\w*\s[^\n]*\n\s*LON",
        "",
        "a Climate Predictability Tool (CPT) file",
        "Convert it to NetCDF with cptio, or delete its tags and its rows of coordinates.",
    ),
    (rb"# Created by Octave|Octave-1-[LB]", "", "an Octave file", "Save it with save -v7."),
    (rb"PARE", "", "an encrypted Parquet file", "Save it without encryption."),
    (rb"(?!)", ".tfrecord .tfrecords", "a TFRecord file", _ARRAY),
    (rb"%PDF-", "", "a PDF document", _TABLE),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", "", "an XML or HTML page", _TABLE),
    (rb"version https://git-lfs", "", "a Git LFS pointer", "Fetch the data with git lfs pull."),
    (rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18", "", "a Zstandard or LZ4 file", _UNPACK),
    (rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]", "", "a 7z, RAR or tar archive", _UNPACK),
)


def refuse_foreign(name: str, head: bytes, ending: str) -> None:
    for pattern, endings, what, fix in _FORMATS:
        if re.match(pattern, head) or ending in endings.split():
            raise InputError(f"{name} is {what}, which ncca-scale does not read. {fix}")
