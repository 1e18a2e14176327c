//! Opens a recording or a stream in any form that is known.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ndarray::ArrayView2;
use num_complex::Complex32;

use super::datatype::Datatype;
use super::folder::{Region, ending};
use super::metadata::Metadata;
use super::options::CaptureOptions;
use super::peer::{Patience, Peer};
use super::track::{Part, Track};
use super::writer::Writer;
use super::{kraken, npy, sigmf, zeromq};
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
    /// Ends the wait for a stream.
    pub stop: Arc<AtomicBool>,
}

impl Capture {
    /// Several paths are the antennas of one array, in order. `-` is standard input.
    pub fn open(paths: &[PathBuf], options: &CaptureOptions) -> Result<Self> {
        let patience = options.checked_patience()?;
        let mut parts = Vec::new();
        for path in paths {
            parts.extend(open_path(path, options, paths.len(), &patience)?);
        }
        let data = parts
            .iter()
            .flat_map(|part| &part.tracks)
            .flat_map(|track| track.segments.front())
            .map(|segment| segment.region.name.clone());
        let files = paths
            .iter()
            .flat_map(|path| [path.clone(), Writer::paths(path)[0].clone()])
            .chain(data)
            .collect();
        Ok(Self {
            files,
            stop: patience.stop,
            ..Self::of(parts, options)?
        })
    }

    /// From samples in memory, time × antennas.
    pub fn of_samples(samples: ArrayView2<Complex32>, options: &CaptureOptions) -> Result<Self> {
        if !ANTENNAS.contains(&samples.ncols()) || samples.nrows() < samples.ncols() {
            return Err(Error::setting(format!(
                "the samples are {:?}, but must be time × antennas, with 1 to {} antennas: transpose them",
                samples.dim(),
                ANTENNAS.end()
            )));
        }
        let parts = samples.iter().flat_map(|sample| [sample.re, sample.im]);
        let bytes = parts
            .map(f32::to_le_bytes)
            .collect::<Vec<_>>()
            .into_flattened();
        let region = Region::of_bytes(Path::new("the array"), bytes);
        let track = Track::whole(region, Datatype::CF32, samples.ncols());
        Self::of(vec![Part::of(vec![track])], options)
    }

    fn of(parts: Vec<Part>, options: &CaptureOptions) -> Result<Self> {
        let mut rates = parts.iter().filter_map(|part| part.rate_hz);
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
        let capture = Self {
            metadata: parts.iter().find_map(|part| part.metadata.clone()),
            tracks: parts.into_iter().flat_map(|part| part.tracks).collect(),
            rate_hz: options.rate_hz.or(rate_hz),
            files: Vec::new(),
            options: options.clone(),
            stop: Arc::default(),
        };
        if capture.tracks.len() > 1 && capture.tracks.iter().any(Track::is_pipe) {
            return Err(Error::setting(
                "a pipe must carry the whole array: interleave the antennas, and pass --antennas",
            ));
        }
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

    /// Samples per antenna. Unknown for a pipe or a stream.
    pub fn length(&self) -> Option<u64> {
        self.tracks.iter().map(Track::length).min().flatten()
    }

    pub fn datatype(&self) -> Option<Datatype> {
        self.tracks.first().map(|track| track.datatype)
    }
}

fn open_path(
    path: &Path,
    options: &CaptureOptions,
    paths: usize,
    patience: &Patience,
) -> Result<Vec<Part>> {
    let name = path.to_str().unwrap_or_default();
    if let Some((scheme, address)) = name.split_once("://").filter(|_| !path.exists()) {
        let connect = match scheme.to_lowercase().as_str() {
            "kraken" => return Ok(vec![kraken::connect(name, address, patience)?]),
            "tcp" => Peer::tcp,
            "ipc" => Peer::local,
            _ => {
                return Err(Error::setting(format!(
                    "{name}: a stream is tcp://HOST:PORT or ipc://PATH for ZeroMQ, or kraken://HOST"
                )));
            }
        };
        let (datatype, channels) = (
            options.datatype()?.unwrap_or(Datatype::CF32),
            options.channels_in_each(path, paths)?,
        );
        let peer = connect(name, address, patience)?;
        let track = zeromq::open(name, peer, datatype, channels, patience)?;
        return Ok(vec![Part::of(vec![track])]);
    }
    if let Some(recordings) = sigmf::open(path, options)? {
        return Ok(recordings);
    }
    let region = Region::open(path)?;
    Ok(vec![if region.head(4)? == kraken::SYNC_WORD {
        kraken::open(region)?
    } else if ending(path) == "npy" {
        Part::of(npy::open(path, options.antennas.filter(|_| paths == 1))?)
    } else {
        let datatype = options.datatype()?.or(ending(path).parse().ok()).ok_or_else(|| {
            Error::setting(format!(
                "{}: the name does not tell the sample type: pass --format cf32, cs16, cs8 or cu8",
                path.display()
            ))
        })?;
        let channels = options.channels_in_each(path, paths)?;
        Part::of(vec![Track::whole(region, datatype, channels)])
    }])
}
