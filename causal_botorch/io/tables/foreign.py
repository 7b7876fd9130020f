"""Name the type of a file that no reader takes, and say what to do with it."""

import zipfile

from ...atomic import PathLike, as_path
from ...errors import InputError

_EXPORT = "Save it as a CSV, TSV or xlsx table, with the names in it."
_UNPACK = "Unpack it, and give the file inside."
_NUMPY = "Save it as a table with names, such as by pandas.DataFrame(values, rows, columns).to_csv(path)."
_ANNDATA = "Load it with scanpy or anndata, and save it as .h5ad."

# By the bytes that a file starts with, after any gzip is undone: what it is, and the advice.
_BY_START = {
    (b"\x93NUMPY",): ("a NumPy array (.npy)", _NUMPY),
    (b"PAR1\x15",): ("a Parquet file", _EXPORT),
    (b"ARROW1\x00", b"FEA1\x00"): ("an Arrow or Feather file", _EXPORT),
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): ("a Python pickle", _EXPORT),
    (b"X\n\x00\x00", b"RDX2\n", b"RDX3\n"): ("an R data file (.rds or .RData)", _EXPORT),
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): ("a MATLAB file (.mat)", _EXPORT),
    (b"%%MatrixMarket",): ("a Matrix Market file (.mtx)", _ANNDATA),
    (b"SQLite format 3",): ("an SQLite database", _EXPORT),
    (b"FCS2.0  ", b"FCS3.0  ", b"FCS3.1  ", b"FCS3.2  "): ("a flow cytometry file (.fcs)", _EXPORT),
    (b"%PDF-",): ("a PDF document", _EXPORT),
    (b"\x89PNG", b"\xff\xd8\xff"): ("a picture", _EXPORT),
    (b"BZh91AY",): ("a bzip2 archive", _UNPACK),
    (b"\xfd7zXZ",): ("an xz archive", _UNPACK),
    (b"\x28\xb5\x2f\xfd",): ("a Zstandard archive", _UNPACK),
    (b"7z\xbc\xaf",): ("a 7-Zip archive", _UNPACK),
    (b"Rar!\x1a",): ("a RAR archive", _UNPACK),
    (b"\x89HDF", b"PK\x03\x04"): ("an HDF5 file or a workbook inside an archive or a pipe", _UNPACK),
}
# A tar archive has its mark after the first member's name.
_TAR_MARK = b"ustar"
_TAR_MARK_AT = 257

# By how the name of some member of a ZIP archive ends. The first that fits counts.
_BY_MEMBER = {
    "workbook.bin": ("a binary workbook (.xlsb)", _EXPORT),
    ".npy": ("a NumPy archive (.npz)", _NUMPY),
    "data.pkl": ("a PyTorch file", _EXPORT),
    "content.xml": ("an OpenDocument file (.ods)", _EXPORT),
    "word/document.xml": ("a Word document", _EXPORT),
    ".iwa": ("an Apple Numbers file", _EXPORT),
}

# By a group at the top of an HDF5 file.
_BY_GROUP = {
    "row_attrs": "a loom file",
    "matrix": "a 10x Genomics matrix (.h5)",
    "mod": "a MuData file (.h5mu), of which one modality is needed",
    "assays": "a Seurat file (.h5seurat)",
}


def _refusal(kind: str, advice: str) -> InputError:
    return InputError(f"this is {kind}, which cannot be read. {advice}")


def refuse_binary(content: bytes | bytearray) -> None:
    """Raise an `InputError` if what should be text is in a known format of another kind."""
    for starts, (kind, advice) in _BY_START.items():
        if content.startswith(starts):
            raise _refusal(kind, advice)
    if content.startswith(_TAR_MARK, _TAR_MARK_AT) and b"\x00" in content[:_TAR_MARK_AT]:
        raise _refusal("a tar archive", _UNPACK)


def refuse_archive(path: PathLike) -> None:
    """Raise an `InputError` if a ZIP archive is no workbook. A damaged one is left to the reader of workbooks."""
    try:
        with zipfile.ZipFile(as_path(path)) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return
    for ending, (kind, advice) in _BY_MEMBER.items():
        if any(member.endswith(ending) for member in members) and "xl/workbook.xml" not in members:
            raise _refusal(kind, advice)
    if "[Content_Types].xml" not in members:
        raise _refusal("a ZIP archive", _UNPACK)


def other_hdf5(groups: list[str]) -> InputError:
    """Return the error for an HDF5 file that is no AnnData file, given the groups at its top."""
    for group, kind in _BY_GROUP.items():
        if group in groups:
            return InputError(f"this is {kind}, and not an AnnData (.h5ad) file. {_ANNDATA}")
    return InputError("this is an HDF5 file, but not an AnnData (.h5ad) file.")
