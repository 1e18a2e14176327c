//! NumPy's `.npy` files, with every array that was appended to them, and its `.npz` archives.

use std::path::Path;

use super::array::{self, Array, MAX_BUFFERS};
use crate::error::InFile;
use crate::io::capture::archive::Folder;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::options::CaptureOptions;
use crate::io::capture::part::Part;
use crate::io::capture::region::Region;
use crate::io::npy::{Layout, MAGIC};
use crate::io::numbers::Number;
use crate::{Error, Result};

pub fn open_npy(file: &Region, antennas: Option<usize>) -> Result<Part> {
    Ok(Part::new(
        &file.name,
        array::tracks(&file.name, &arrays(file)?, antennas)?,
        None,
    ))
}

pub fn open_npz(
    path: &Path,
    folder: &Folder,
    options: &CaptureOptions,
    antennas: Option<usize>,
) -> Result<Vec<Part>> {
    let mut complex = Vec::new();
    let mut files = Vec::new();
    let mut rate_hz = None;
    for member in folder.members_ending(".npy") {
        let file = folder.open(&member)?;
        let name = member.with_extension("").to_string_lossy().into_owned();
        let mut data = file.clone();
        // Whatever else was saved with the samples does no harm.
        let Ok(layout) = Layout::read(&mut data) else {
            continue;
        };
        if datatype(&layout).is_some() {
            complex.push((name, layout.elements()));
            files.push(file);
        } else if array::is_rate(&name) && layout.elements() == 1 {
            let bytes = data.head(16)?;
            rate_hz = Number::of_numpy(&layout.descriptor)
                .and_then(|number| number.decode(&bytes).next());
        }
    }
    let chosen = array::choose(path, &complex, options)?;
    let antennas = antennas.filter(|_| chosen.len() == 1);
    let part = |index: usize| {
        Ok(Part {
            rate_hz,
            ..open_npy(&files[index], antennas)?
        })
    };
    chosen.into_iter().map(part).collect()
}

fn datatype(layout: &Layout) -> Option<Datatype> {
    let name = match layout.descriptor.as_str() {
        "<c8" => "cf32_le",
        ">c8" => "cf32_be",
        "<c16" => "cf64_le",
        ">c16" => "cf64_be",
        _ => return None,
    };
    name.parse().ok()
}

fn arrays(file: &Region) -> Result<Vec<Array>> {
    let mut rest = file.clone();
    let mut arrays = Vec::new();
    while arrays.len() <= MAX_BUFFERS && rest.head(MAGIC.len() as u64)? == MAGIC {
        let before = rest.clone();
        let layout = match Layout::read(&mut rest) {
            Err(_) if !arrays.is_empty() => {
                rest = before;
                break;
            }
            layout => layout.in_file(&file.name)?,
        };
        let datatype = datatype(&layout).ok_or_else(|| {
            let number = arrays.len() + 1;
            let kind = &layout.descriptor;
            Error::in_file(&file.name, format!("array {number} holds real-valued or other data ({kind}): save the IQ as complex64"))
        })?;
        let bytes = layout.elements() * datatype.bytes() as u64;
        let mut shape = layout.shape;
        if layout.is_column_major && shape.len() > 2 {
            return Err(Error::in_file(
                &file.name,
                "has three axes in Fortran's order: save np.ascontiguousarray of it",
            ));
        } else if layout.is_column_major {
            shape.reverse();
        }
        let data = rest.part(0, bytes);
        data.warn_if_short(bytes);
        rest = rest.part(bytes, u64::MAX);
        arrays.extend((bytes > 0).then_some(Array {
            shape,
            datatype,
            data,
        }));
    }
    rest.warn_of_leftover();
    Some(arrays)
        .filter(|arrays| !arrays.is_empty())
        .ok_or("holds no samples")
        .in_file(&file.name)
}
