//! Arrays of complex samples, as NumPy and MATLAB hold them: which array is the capture, and which axis the antennas.

use std::path::Path;

use crate::error::{InFile, check_range};
use crate::io::capture::datatype::Datatype;
use crate::io::capture::options::CaptureOptions;
use crate::io::capture::region::Region;
use crate::io::capture::track::Track;
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::wording::ARRAY;
use crate::{Error, Result};

/// What people call the sample rate when they save it beside the samples.
const RATE_NAMES: [&str; 8] = [
    "fs",
    "sr",
    "rate",
    "samp_rate",
    "sample_rate",
    "samplerate",
    "sampling_rate",
    "sample_rate_hz",
];
/// A smaller complex array is a channel estimate or a calibration, since no frame fits in it.
const MIN_SAMPLES: u64 = 1000;
pub const MAX_BUFFERS: usize = 1 << 20;

pub struct Array {
    /// The last axis changes fastest.
    pub shape: Vec<u64>,
    pub datatype: Datatype,
    pub data: Region,
}

pub fn is_rate(name: &str) -> bool {
    RATE_NAMES.contains(&name.to_lowercase().as_str())
}

/// `complex` has each complex array's name and size. Gives the places of those that are the antennas.
pub fn choose(
    path: &Path,
    complex: &[(String, u64)],
    options: &CaptureOptions,
) -> Result<Vec<usize>> {
    let names = complex
        .iter()
        .map(|(name, _)| name.as_str())
        .take(20)
        .collect::<Vec<_>>()
        .join(", ");
    let place = |wanted: &String| {
        complex
            .iter()
            .position(|(name, _)| name == wanted)
            .ok_or_else(|| {
                Error::setting(format!(
                    "{}: no complex array is called {wanted}; it has {names}",
                    path.display()
                ))
            })
    };
    let large: Vec<usize> = (0..complex.len())
        .filter(|&index| complex[index].1 >= MIN_SAMPLES)
        .collect();
    match large.len() {
        _ if !options.arrays.is_empty() => options.arrays.iter().map(place).collect(),
        0 => Err(Error::in_file(
            path,
            "holds no array of complex samples: save the IQ as complex numbers, in a variable of its own",
        )),
        1 => Ok(large),
        _ => Err(Error::setting(format!(
            "{}: holds several complex arrays ({names}): name the capture with {ARRAY}, or list one for each antenna",
            path.display()
        ))),
    }
}

/// `arrays` follow each other in time, and so do the buffers along the first of three axes.
pub fn tracks(path: &Path, arrays: &[Array], antennas: Option<usize>) -> Result<Vec<Track>> {
    let first = &arrays[0];
    let antennas = antennas.map(|antennas| antennas as u64);
    let is_alike = |array: &Array| array.shape == first.shape && array.datatype == first.datatype;
    if arrays.len() > 1
        && first.shape.iter().filter(|&&length| length > 1).count() == 1
        && antennas == Some(arrays.len() as u64)
        && arrays.iter().all(is_alike)
    {
        return Ok(arrays
            .iter()
            .map(|array| Track::whole(array.data.clone(), array.datatype, 1))
            .collect());
    }
    let axis = antenna_axis(&first.shape, antennas).in_file(path)?;
    let channels = axis.map_or(antennas.unwrap_or(1), |axis| first.shape[axis]) as usize;
    check_range("the number of antennas", channels, ALLOWED_ANTENNAS).in_file(path)?;
    let is_interleaved = channels == 1 || axis.is_none_or(|axis| axis + 1 == first.shape.len());
    let mut tracks = match is_interleaved {
        true => vec![Track::new(Default::default(), first.datatype, channels)],
        false => vec![Track::new(Default::default(), first.datatype, 1); channels],
    };
    for (
        index,
        Array {
            shape,
            datatype,
            data,
        },
    ) in arrays.iter().enumerate()
    {
        let has_antennas = axis.is_none_or(|axis| shape.get(axis) == first.shape.get(axis));
        if *datatype != first.datatype || shape.len() != first.shape.len() || !has_antennas {
            let cause = format!(
                "array {} is {shape:?} {datatype}, and does not continue the first",
                index + 1
            );
            return Err(Error::in_file(
                path,
                format!("{cause}: save the capture alone"),
            ));
        }
        let (outer, inner) =
            shape.split_at(axis.filter(|_| !is_interleaved).map_or(0, |axis| axis + 1));
        let run_bytes = inner.iter().product::<u64>() * datatype.bytes() as u64;
        let runs = outer.iter().product::<u64>();
        if runs as usize + tracks[0].segments.len() * tracks.len() > MAX_BUFFERS {
            return Err(Error::in_file(
                path,
                format!("holds more than the limit of {MAX_BUFFERS} buffers: join them"),
            ));
        }
        for (run, antenna) in (0..runs).zip((0..tracks.len()).cycle()) {
            tracks[antenna].append(data.part(run * run_bytes, run_bytes));
        }
    }
    if channels > 1 || arrays.len() > 1 {
        let samples = tracks[0].length().unwrap_or(0);
        let count = arrays.len();
        let joined = if count > 1 {
            format!(", from {count} arrays in a row")
        } else {
            String::new()
        };
        tracing::info!(
            "{}: read as {channels} antennas of {samples} samples{joined}",
            path.display()
        );
    }
    Ok(tracks)
}

/// `None` where the samples are one run.
fn antenna_axis(
    shape: &[u64],
    antennas: Option<u64>,
) -> std::result::Result<Option<usize>, &'static str> {
    let likely_first: &[usize] = match shape.len() {
        1 => return Ok(None),
        2 => &[1, 0],
        3 => &[1, 2, 0],
        _ => return Err("must have one, two or three axes"),
    };
    let stated = likely_first
        .iter()
        .find(|&&axis| Some(shape[axis]) == antennas);
    let shortest = likely_first[..2].iter().min_by_key(|&&axis| shape[axis]);
    Ok(stated.or(shortest.filter(|_| antennas != Some(1))).copied())
}
