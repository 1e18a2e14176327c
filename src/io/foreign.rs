//! Formats that are not read, each with the way to get it in.

use std::path::Path;

use crate::{Error, Result};

pub const JOINED_ARCHIVES: &str = "is several files joined, as by cat, and an archive cannot be read so: pass the files themselves";

#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Samples,
    Values,
}

fn in_python(path: &Path, what: &str, module: &str, array: &str, wanted: Wanted) -> Error {
    let name = if wanted == Wanted::Samples {
        "capture"
    } else {
        "values"
    };
    let array = array.replace("FILE", &format!("{:?}", path.to_string_lossy()));
    let line = format!("import {module}, numpy as np; np.save(\"{name}.npy\", {array})");
    let note = if wanted == Wanted::Samples {
        ", as complex samples of time × antennas"
    } else {
        ""
    };
    Error::in_file(
        path,
        format!("is {what}, which is not read. Convert it in Python{note}: {line}"),
    )
}

fn pytorch(path: &Path, wanted: Wanted) -> Error {
    let array = "torch.load(FILE, weights_only=True).detach().cpu().numpy()";
    in_python(path, "a PyTorch file", "torch", array, wanted)
}

fn workbook(path: &Path) -> Error {
    Error::in_file(path, "is a workbook: save the sheet as CSV")
}

/// Octave's `save` writes text unless it is told otherwise. One real matrix is then a table under comments.
fn is_octaves_own(head: &[u8], wanted: Wanted) -> bool {
    let types = memchr::memmem::find_iter(head, b"\n# type: ").map(|at| &head[at + 9..]);
    let is_table = |rest: &[u8]| {
        rest.starts_with(b"matrix\n# rows")
            || rest.starts_with(b"matrix\r\n# rows")
            || rest.starts_with(b"scalar")
    };
    let is_text = head.starts_with(b"# Created by Octave") || head.starts_with(b"# name: ");
    head.starts_with(b"Octave-1-")
        || is_text
            && match types.collect::<Vec<_>>()[..] {
                [] => false,
                [only] => wanted == Wanted::Samples || !is_table(only),
                _ => true,
            }
}

/// By the first bytes of a file.
pub fn refuse(path: &Path, head: &[u8], wanted: Wanted) -> Result<()> {
    let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
    let python = |what, module, array| Err(in_python(path, what, module, array, wanted));
    match head {
        _ if is_octaves_own(head, wanted) => {
            let fix = match wanted {
                Wanted::Samples => "save('-v7', 'capture.mat', 'NAME')",
                Wanted::Values => "dlmwrite('values.csv', NAME, 'precision', 17)",
            };
            Err(Error::in_file(
                path,
                format!("is in Octave's own format, which is not read: in Octave, use {fix}"),
            ))
        }
        _ if head.starts_with(b"\x89HDF\r\n") => {
            python("HDF5", "h5py", "h5py.File(FILE)[\"DATASET\"][()]")
        }
        _ if head.starts_with(b"MATLAB 7.3") => python(
            "a MATLAB -v7.3 file (HDF5)",
            "hdf5storage",
            "hdf5storage.loadmat(FILE)[\"NAME\"]",
        ),
        _ if head.starts_with(b"MATLAB") && wanted == Wanted::Values => python(
            "a MATLAB file",
            "scipy.io",
            "scipy.io.loadmat(FILE)[\"NAME\"]",
        ),
        _ if head.starts_with(b"PAR1\x15") => {
            python("Parquet", "pandas", "pandas.read_parquet(FILE).to_numpy()")
        }
        _ if head.starts_with(b"ARROW1") => {
            python("Feather", "pandas", "pandas.read_feather(FILE).to_numpy()")
        }
        _ if head.starts_with(b"\x80\x02\x8a\x0a\x6c\xfc") => Err(pytorch(path, wanted)),
        // Two bytes alone could be the start of raw samples.
        [0x80, 2..=5, ..]
            if wanted == Wanted::Values
                || ["pkl", "pickle", "p"].iter().any(|own| ending == *own) =>
        {
            python(
                "a pickle (load only one that you trust)",
                "pickle",
                "pickle.load(open(FILE, \"rb\"))",
            )
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => Err(workbook(path)),
        [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [b'B', b'Z', b'h', _, b'1', b'A', ..]
        | [b'7', b'z', 0xbc, 0xaf, ..] => Err(Error::in_file(
            path,
            "is compressed with zstd, bzip2 or 7-Zip: unpack it first",
        )),
        [0x1f, 0x8b, 8, ..] | [0xfd, b'7', b'z', b'X', ..] if wanted == Wanted::Values => {
            Err(Error::in_file(path, "is compressed: unpack it first"))
        }
        _ => Ok(()),
    }
}

/// By the names in an archive.
pub fn refuse_archive<'a>(
    path: &Path,
    mut names: impl Iterator<Item = &'a str>,
    wanted: Wanted,
) -> Result<()> {
    names.try_for_each(|name| match name {
        _ if name.ends_with("data.pkl") => Err(pytorch(path, wanted)),
        "[Content_Types].xml" | "content.xml" => Err(workbook(path)),
        _ => Ok(()),
    })
}
