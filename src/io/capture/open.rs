//! Opens a recording or a stream in any form that is known. Content tells the form, and only then the name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ndarray::ArrayView2;
use num_complex::Complex32;

use super::archive::{Folder, decompressed, is_tar};
use super::datatype::Datatype;
use super::forms::{file_meta, matlab, numpy, raw, sdriq, text, wav};
use super::options::CaptureOptions;
use super::part::Part;
use super::region::{Region, ending};
use super::sigmf::metadata::Metadata;
use super::sigmf::open as sigmf;
use super::streams::peer::{Patience, Peer};
use super::streams::{kraken, zeromq};
use super::track::Track;
use crate::error::{InFile, check_range};
use crate::io::{foreign, npy};
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::wording::{ANTENNAS, FORMAT, HEADER_BYTES, PLANAR};
use crate::{Error, Result};

/// Enough to tell every form. A tar archive's mark is the last.
const HEAD_BYTES: u64 = 512;

/// An opened recording.
pub struct Capture {
    /// As they were given, until they have been arranged into one array.
    pub parts: Vec<Part>,
    pub is_arranged: bool,
    /// Of the first recording that is SigMF.
    pub metadata: Option<Metadata>,
    pub rate_hz: Option<f64>,
    /// The files that it reads, which no output may replace.
    pub files: Vec<PathBuf>,
    pub options: CaptureOptions,
    /// Ends the wait for a stream.
    pub stop: Arc<AtomicBool>,
}

impl Capture {
    /// `-` is standard input.
    pub fn open(paths: &[PathBuf], options: &CaptureOptions) -> Result<Self> {
        let opener = Opener {
            options,
            sources: paths.len(),
            patience: options.checked_patience()?,
        };
        let parts = paths
            .iter()
            .map(|path| opener.open(path))
            .collect::<Result<Vec<_>>>()?;
        let parts: Vec<Part> = parts.into_iter().flatten().collect();
        let data = parts
            .iter()
            .flat_map(|part| part.tracks.first()?.segments.front());
        let files = data
            .map(|segment| segment.region.name.clone())
            .chain(parts.iter().map(|part| part.name.clone()))
            .chain(
                paths
                    .iter()
                    .flat_map(|path| [path.clone(), sigmf::main_file(path, options)]),
            )
            .collect();
        Ok(Self {
            files,
            stop: opener.patience.stop,
            ..Self::of(parts, options)?
        })
    }

    /// From samples in memory, time × antennas.
    pub fn of_samples(samples: ArrayView2<Complex32>, options: &CaptureOptions) -> Result<Self> {
        if !ALLOWED_ANTENNAS.contains(&samples.ncols()) || samples.nrows() < samples.ncols() {
            return Err(Error::setting(format!(
                "the samples are {:?}, but must be time × antennas, with 1 to {} antennas: transpose them",
                samples.dim(),
                ALLOWED_ANTENNAS.end()
            )));
        }
        let parts = samples.iter().flat_map(|sample| [sample.re, sample.im]);
        let bytes = parts
            .map(f32::to_le_bytes)
            .collect::<Vec<_>>()
            .into_flattened();
        let name = Path::new("the array");
        let track = Track::whole(
            Region::of_bytes(name, bytes),
            Datatype::CF32,
            samples.ncols(),
        );
        Self::of(vec![Part::new(name, vec![track], None)], options)
    }

    fn of(mut parts: Vec<Part>, options: &CaptureOptions) -> Result<Self> {
        for part in &mut parts {
            check_range("the number of antennas", part.antennas(), ALLOWED_ANTENNAS)
                .in_file(&part.name)?;
            if let Some(rate_hz) = part
                .rate_hz
                .take_if(|rate_hz| !(1.0..=1e12).contains(rate_hz))
            {
                tracing::warn!(
                    "{} gives a sample rate of {rate_hz}, which is passed over",
                    part.name.display()
                );
            }
        }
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
            is_arranged: false,
            parts,
            rate_hz: options.rate_hz.or(rate_hz),
            files: Vec::new(),
            options: options.clone(),
            stop: Arc::default(),
        };
        if capture.tracks().count() > 1 && capture.tracks().any(Track::is_pipe) {
            return Err(Error::setting(format!(
                "a pipe must carry the whole array: interleave the antennas, and pass {ANTENNAS}"
            )));
        }
        // Several parts may yet turn out to follow each other in time.
        if capture.parts.len() <= 1 || options.antennas > Some(capture.antennas()) {
            capture.check_antennas()?;
        }
        Ok(capture)
    }

    pub fn check_antennas(&self) -> Result<()> {
        check_range(
            "the capture's number of antennas",
            self.antennas(),
            ALLOWED_ANTENNAS,
        )?;
        match self.options.antennas {
            Some(antennas) if antennas != self.antennas() => Err(Error::setting(format!(
                "{ANTENNAS} is {antennas}, but the capture holds {}: leave it out",
                self.antennas()
            ))),
            _ => Ok(()),
        }
    }

    pub fn tracks(&self) -> impl Iterator<Item = &Track> {
        self.parts.iter().flat_map(|part| &part.tracks)
    }

    pub fn antennas(&self) -> usize {
        self.parts.iter().map(Part::antennas).sum()
    }

    /// Samples per antenna. Unknown for a pipe or a stream.
    pub fn length(&self) -> Option<u64> {
        self.tracks().map(Track::length).min().flatten()
    }

    pub fn datatype(&self) -> Option<Datatype> {
        self.tracks().next().map(|track| track.datatype)
    }
}

struct Opener<'a> {
    options: &'a CaptureOptions,
    /// How many paths were given.
    sources: usize,
    patience: Patience,
}

impl Opener<'_> {
    fn open(&self, path: &Path) -> Result<Vec<Part>> {
        let name = path.to_str().unwrap_or_default();
        if let Some((scheme, address)) = name.split_once("://").filter(|_| !path.exists()) {
            return Ok(vec![self.connect(name, scheme, address)?]);
        }
        let file = match self.options.header_bytes {
            Some(_) => Region::open(path)?,
            None => Region::open(&sigmf::main_file(path, self.options))?,
        };
        let file = decompressed(&file, &file.head(HEAD_BYTES)?)?.unwrap_or(file);
        if self.options.header_bytes.is_some() {
            return Ok(vec![raw::open(file, self.options, self.sources)?]);
        }
        let parts = self.open_file(file)?;
        if self.options.planar && parts.iter().any(|part| !part.is_bare) {
            tracing::warn!(
                "{} gives the order of its channels itself, so {PLANAR} is passed over",
                path.display()
            );
        }
        Ok(parts)
    }

    fn connect(&self, name: &str, scheme: &str, address: &str) -> Result<Part> {
        if self.options.planar {
            return Err(Error::setting(format!(
                "{name}: a stream has no end, so {PLANAR} cannot part its channels: interleave them, or give a stream for each antenna"
            )));
        } else if self.options.header_bytes.is_some() {
            return Err(Error::setting(format!(
                "{name}: {HEADER_BYTES} is for files and pipes, so drop it"
            )));
        }
        let connect = match scheme.to_lowercase().as_str() {
            "kraken" => return kraken::connect(name, address, &self.patience),
            "tcp" => Peer::tcp,
            "ipc" => Peer::local,
            _ => {
                return Err(Error::setting(format!(
                    "{name}: a stream is tcp://HOST:PORT or ipc://PATH for ZeroMQ, or kraken://HOST"
                )));
            }
        };
        let datatype = self.options.datatype()?.unwrap_or(Datatype::CF32);
        let channels = self
            .options
            .channels_in_each(Path::new(name), self.sources)?;
        let peer = connect(name, address, &self.patience)?;
        Ok(Part::new(
            name,
            vec![zeromq::open(
                name,
                peer,
                datatype,
                channels,
                &self.patience,
            )?],
            None,
        ))
    }

    fn open_file(&self, file: Region) -> Result<Vec<Part>> {
        let options = self.options;
        let path = &file.name.clone();
        let head = &file.head(HEAD_BYTES)?[..];
        let antennas = options.stated_channels(self.sources);
        let whole = || file.clone().seekable();
        foreign::refuse(path, head, foreign::Wanted::Samples)?;
        if sigmf::is_description(path, head) {
            return sigmf::open(&Folder::Disk, path, file, options, self.sources);
        } else if head.starts_with(matlab::MAGIC) {
            return matlab::open(&whole()?, options, antennas);
        } else if head.starts_with(b"PK\x03\x04") {
            return self.open_archive(path, &Folder::zip(&whole()?)?);
        } else if is_tar(head) || ending(path) == "sigmf" {
            return self.open_archive(path, &Folder::tar(&whole()?)?);
        }
        Ok(vec![if head.starts_with(npy::MAGIC) {
            numpy::open_npy(&whole()?, antennas)?
        } else if head.starts_with(&kraken::SYNC_WORD) {
            kraken::open(file)?
        } else if wav::is_one(head) {
            wav::open(&whole()?)?
        } else if file_meta::is_header(head) && ending(path) == "hdr" {
            file_meta::open(
                &Region::open(&path.with_extension(""))?,
                Some(file),
                options,
                antennas,
            )?
        } else if file_meta::is_header(head) {
            file_meta::open(&whole()?, None, options, antennas)?
        } else if let Some(headers) = detached_headers(path) {
            file_meta::open(&whole()?, Some(headers), options, antennas)?
        } else if sdriq::is_one(head) {
            sdriq::open(&whole()?)?
        } else if text::is_one(head) {
            text::open(&file)?
        } else if ending(path) == "csv" {
            return Err(Error::in_file(
                path,
                "is not lines of plain ASCII numbers: save it so, or rename it if it is raw IQ",
            ));
        } else if options.format.is_none()
            && ["npy", "npz", "wav", "mat", "sdriq", "iqf"].contains(&ending(path).as_str())
        {
            let cause = format!(
                "does not start as .{} files do: if it is raw IQ, pass {FORMAT}",
                ending(path)
            );
            return Err(Error::in_file(path, cause));
        } else {
            raw::open(file, options, self.sources)?
        }])
    }

    fn open_archive(&self, path: &Path, folder: &Folder) -> Result<Vec<Part>> {
        let names = folder.members_ending("");
        foreign::refuse_archive(
            path,
            names.iter().filter_map(|name| name.to_str()),
            foreign::Wanted::Samples,
        )?;
        if folder.members_ending(sigmf::META).is_empty()
            && !folder.members_ending(".npy").is_empty()
        {
            numpy::open_npz(
                path,
                folder,
                self.options,
                self.options.stated_channels(self.sources),
            )
        } else {
            sigmf::open_archive(path, folder, self.options, self.sources)
        }
    }
}

fn detached_headers(path: &Path) -> Option<Region> {
    let headers =
        Region::open(&Some(path.with_added_extension("hdr")).filter(|path| path.is_file())?)
            .ok()?;
    file_meta::is_header(&headers.head(HEAD_BYTES).ok()?).then_some(headers)
}
