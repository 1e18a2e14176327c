//! Bare samples, of which only the name or the user can tell anything.

use std::path::Path;

use crate::io::capture::datatype::Datatype;
use crate::io::capture::options::CaptureOptions;
use crate::io::capture::part::Part;
use crate::io::capture::region::{Region, ending};
use crate::io::capture::track::Track;
use crate::wording::{ANTENNAS, FORMAT, PLANAR};
use crate::{Error, Result};

/// `sources` is how many files make up the array.
pub fn open(file: Region, options: &CaptureOptions, sources: usize) -> Result<Part> {
    let path = file.name.clone();
    let rate_hz = gqrx_rate_hz(&file.name);
    let by_name = rate_hz
        .map(|_| Datatype::CF32)
        .or(ending(&path).parse().ok());
    let datatype = options.datatype()?.or(by_name).ok_or_else(|| {
        Error::setting(format!(
            "{}: neither its content nor its name tells the sample type: pass {}, cs16, cs8 or cu8",
            path.display(),
            FORMAT.at("cf32")
        ))
    })?;
    let channels = match rate_hz {
        Some(_) => options.stated_channels(sources).unwrap_or(1),
        None => options.channels_in_each(&path, sources)?,
    };
    let file = file.after_header(options.header_bytes.unwrap_or(0))?;
    let tracks = match options.planar {
        true => planes(&file, datatype, channels)?,
        false => vec![Track::whole(file, datatype, channels)],
    };
    Ok(Part {
        is_bare: true,
        ..Part::new(path, tracks, rate_hz)
    })
}

/// One channel after another.
pub fn planes(file: &Region, datatype: Datatype, channels: usize) -> Result<Vec<Track>> {
    if file.length.is_none() {
        tracing::warn!(
            "with {PLANAR}, {} is read to its end before anything is decoded",
            file.name.display()
        );
    }
    let file = file.clone().seekable()?;
    let length = file.length.unwrap_or(0);
    if !length.is_multiple_of((channels * datatype.bytes()) as u64) {
        let cause =
            format!("has {length} bytes, which are not {channels} equal runs of {datatype}");
        return Err(Error::in_file(
            &file.name,
            format!("{cause}: check {ANTENNAS} and {FORMAT}"),
        ));
    }
    let bytes = length / channels as u64;
    Ok((0..channels as u64)
        .map(|channel| Track::whole(file.part(channel * bytes, bytes), datatype, 1))
        .collect())
}

/// From `gqrx_DATE_TIME_FREQUENCY_RATE_fc.raw`.
fn gqrx_rate_hz(path: &Path) -> Option<f64> {
    let name = path.file_name()?.to_str()?.to_lowercase();
    let rate = name
        .split_once("gqrx_")?
        .1
        .split_once("_fc")?
        .0
        .split('_')
        .nth(3)?;
    rate.parse::<u64>().ok().map(|rate_hz| rate_hz as f64)
}
