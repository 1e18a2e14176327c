//! Opens a recording in any form that is known.

use std::path::{Path, PathBuf};

use super::datatype::Datatype;
use super::folder::{Region, ending};
use super::metadata::Metadata;
use super::options::CaptureOptions;
use super::track::Track;
use super::writer::Writer;
use super::{npy, sigmf};
use crate::error::check_range;
use crate::scheme::format::ANTENNAS;
use crate::{Error, Result};

/// An opened recording: one track per file, or per antenna where a file stores them apart.
pub struct Capture {
    pub(super) tracks: Vec<Track>,
    /// Of the first recording, if it is SigMF.
    pub metadata: Option<Metadata>,
    pub rate_hz: Option<f64>,
    /// The files that it reads, which no output may replace.
    pub files: Vec<PathBuf>,
    pub options: CaptureOptions,
}

impl Capture {
    /// Several paths are the antennas of one array, in order. `-` is standard input.
    pub fn open(paths: &[PathBuf], options: &CaptureOptions) -> Result<Self> {
        options.antennas.map_or(Ok(()), |antennas| {
            check_range("antennas", antennas, ANTENNAS)
        })?;
        let (mut tracks, mut descriptions) = (Vec::new(), Vec::new());
        for path in paths {
            if let Some(recordings) = sigmf::open(path, options)? {
                for (track, metadata) in recordings {
                    tracks.push(track);
                    descriptions.push(metadata);
                }
            } else if ending(path) == "npy" {
                tracks.extend(npy::open(
                    path,
                    options.antennas.filter(|_| paths.len() == 1),
                )?);
            } else {
                tracks.push(open_raw(path, options, paths.len())?);
            }
        }
        if tracks.len() > 1 && tracks.iter().any(|track| track.length().is_none()) {
            return Err(Error::setting(
                "a pipe must carry the whole array: interleave the antennas, and pass --antennas",
            ));
        }
        let mut rates = descriptions
            .iter()
            .filter_map(|metadata| metadata.global.sample_rate);
        let rate_hz = rates.next();
        if let (Some(first), Some(other), None) = (
            rate_hz,
            rates.find(|&rate| Some(rate) != rate_hz),
            options.rate_hz,
        ) {
            return Err(Error::failure(format!(
                "the antennas were recorded at different rates, {first} and {other} Hz"
            )));
        }
        let data = tracks
            .iter()
            .flat_map(|track| track.segments.front())
            .map(|segment| segment.region.name.clone());
        let files = paths
            .iter()
            .flat_map(|path| [path.clone(), Writer::paths(path)[0].clone()])
            .chain(data)
            .collect();
        let capture = Self {
            tracks,
            files,
            metadata: descriptions.into_iter().next(),
            rate_hz: options.rate_hz.or(rate_hz),
            options: options.clone(),
        };
        check_range(
            "the capture's number of antennas",
            capture.antennas(),
            ANTENNAS,
        )?;
        match options.antennas {
            Some(antennas) if antennas != capture.antennas() => Err(Error::setting(format!(
                "--antennas is {antennas}, but the capture holds {}: drop the flag",
                capture.antennas()
            ))),
            _ => Ok(capture),
        }
    }

    pub fn antennas(&self) -> usize {
        self.tracks.iter().map(|track| track.channels).sum()
    }

    /// Samples per antenna. Unknown for a pipe.
    pub fn length(&self) -> Option<u64> {
        self.tracks.iter().map(Track::length).min().flatten()
    }

    pub fn datatype(&self) -> Option<Datatype> {
        self.tracks.first().map(|track| track.datatype)
    }
}

fn open_raw(path: &Path, options: &CaptureOptions, files: usize) -> Result<Track> {
    let region = Region::open(path)?;
    let datatype = match &options.format {
        Some(format) => format
            .parse()
            .map_err(|cause| Error::setting(format!("--format: {cause}")))?,
        None => ending(path).parse().map_err(|_| {
            Error::setting(format!(
                "{}: the name does not tell the sample type: pass --format cf32, cs16, cs8 or cu8",
                path.display()
            ))
        })?,
    };
    let channels = match (options.antennas, files) {
        (Some(antennas), _) => (antennas / files).max(1),
        (None, 2..) => 1,
        (None, _) => {
            return Err(Error::setting(format!(
                "{}: raw IQ does not tell how many antennas are interleaved: pass --antennas, or a file for each",
                path.display()
            )));
        }
    };
    Ok(Track::whole(region, datatype, channels))
}
