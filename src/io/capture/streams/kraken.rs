//! KrakenSDR's frames, from its Heimdall server or a file: a header, and then one channel after another.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::peer::{Patience, Peer, read_up_to};
use crate::error::InFile;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::part::Part;
use crate::io::capture::region::Region;
use crate::io::capture::track::{Feed, Segment, Track};
use crate::io::numbers::little_endian;
use crate::{Error, Result};

pub const SYNC_WORD: [u8; 4] = 0x2bf7_b95a_u32.to_le_bytes();
const PORT: u16 = 5000;
const HEADER_BYTES: u64 = 1024;
/// Six times the default frame.
const MAX_FRAME_BYTES: u64 = 256 << 20;
const MAX_CHANNELS: u64 = 32;
const DATA_FRAME: u64 = 0;
const LOST: &str = "samples were lost: the KrakenSDR dropped frames that were not fetched in time; decimate in its configuration";
const CALIBRATING: &str = "the KrakenSDR was calibrating, and heard nothing of the air; calibrate less often in its configuration";

/// `address` is a host, with a port or without.
pub fn connect(name: &str, address: &str, patience: &Patience) -> Result<Part> {
    let has_port = address
        .rsplit_once(':')
        .is_some_and(|(_, port)| !port.ends_with(']'));
    let address = if has_port {
        address.into()
    } else {
        format!("{address}:{PORT}")
    };
    let server = Server {
        peer: Peer::tcp(name, &address, patience)?,
        request: b"streaming",
    };
    Frames::open(Path::new(name), server, Some(patience.clone()))
}

pub fn open(region: Region) -> Result<Part> {
    Frames::open(&region.name.clone(), region, None)
}

trait FrameSource: Read + Send + 'static {
    fn ask_for_a_frame(&mut self) {}
}

impl FrameSource for Region {}

struct Server {
    peer: Peer,
    request: &'static [u8],
}

impl Read for Server {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.peer.read(buffer)
    }
}

impl FrameSource for Server {
    fn ask_for_a_frame(&mut self) {
        // If the server has gone, the read that follows says so.
        let _ = self
            .peer
            .write_all(std::mem::replace(&mut self.request, b"IQDownload"));
    }
}

/// What must stay the same from one data frame to the next.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Shape {
    channels: usize,
    rate_hz: u64,
    datatype: Datatype,
}

struct Frames<S> {
    source: S,
    name: PathBuf,
    /// Only for a server.
    patience: Option<Patience>,
    shape: Option<Shape>,
    last_index: Option<u32>,
    position: i64,
    gap_reason: Option<&'static str>,
    warned_of: Vec<&'static str>,
}

impl<S: FrameSource> Frames<S> {
    fn open(name: &Path, source: S, patience: Option<Patience>) -> Result<Part> {
        let mut frames = Self {
            source,
            name: name.into(),
            patience,
            shape: None,
            last_index: None,
            position: 0,
            gap_reason: None,
            warned_of: Vec::new(),
        };
        let (first, shape) = frames.next_segment()?.zip(frames.shape).ok_or_else(|| {
            Error::in_file(
                name,
                "gave no data frame: the KrakenSDR may still have been calibrating",
            )
        })?;
        let mut track = Track::fed(frames, shape.datatype, shape.channels);
        track.segments.push_back(first);
        Ok(Part::new(name, vec![track], Some(shape.rate_hz as f64)))
    }

    fn warn_once(&mut self, is_so: bool, warning: &'static str) {
        if is_so && !self.warned_of.contains(&warning) {
            self.warned_of.push(warning);
            tracing::warn!("{}: {warning}", self.name.display());
        }
    }

    /// `None` at the end. A file may end anywhere, but a server only between frames.
    fn read(&mut self, count: u64, is_frame_start: bool) -> io::Result<Option<Vec<u8>>> {
        let bytes = read_up_to(&mut self.source, count)?;
        let name = self.name.display();
        let is_between_frames = is_frame_start && bytes.is_empty();
        match (&self.patience, is_between_frames) {
            _ if bytes.len() as u64 == count => return Ok(Some(bytes)),
            (Some(patience), _) if patience.is_stopped() => {}
            (Some(_), true) => tracing::warn!("{name}: the server has closed the stream"),
            (Some(_), false) => {
                return Err(io::Error::other(
                    "the server vanished in the middle of a frame",
                ));
            }
            (None, true) => {}
            (None, false) => tracing::warn!(
                "{name} ends in the middle of a frame: its last {} bytes were skipped",
                bytes.len()
            ),
        }
        Ok(None)
    }

    fn data_frame(&mut self) -> io::Result<Option<Segment>> {
        loop {
            self.source.ask_for_a_frame();
            let Some(header) = self.read(HEADER_BYTES, true)? else {
                return Ok(None);
            };
            let header = Header::parse(&header)?;
            let Some(payload) = self.read(header.payload_bytes(), false)? else {
                return Ok(None);
            };
            let frames_lost = self
                .last_index
                .replace(header.index)
                .map_or(0, |last| header.index.wrapping_sub(last).saturating_sub(1));
            if frames_lost > 0 {
                // After a restart of the server any gap will do.
                self.position += i64::from(frames_lost.min(1 << 16)) * header.samples.max(1) as i64;
                self.gap_reason = Some(LOST);
            }
            if !header.is_of_the_air || header.samples == 0 {
                self.position += header.samples.max(1) as i64;
                self.gap_reason = Some(CALIBRATING);
                self.warn_once(self.shape.is_none(), "waiting for the calibration to end");
                continue;
            }
            match self.shape.replace(header.shape) {
                None => self.position = 0,
                Some(shape) if shape == header.shape => {}
                Some(_) => {
                    return Err(io::Error::other(
                        "the frames' channels or rate have changed: start again",
                    ));
                }
            }
            self.warn_once(
                header.is_overdriven,
                "a converter is overdriven: lower the gain",
            );
            self.warn_once(
                !header.is_aligned,
                "some frames say that their channels are not lined up",
            );
            let position = self.position;
            self.position += header.samples as i64;
            return Ok(Some(Segment {
                position,
                region: Region::of_bytes(&self.name, header.interleaved(&payload)),
                gap_reason: self.gap_reason.take().map(Into::into),
            }));
        }
    }
}

impl<S: FrameSource> Feed for Frames<S> {
    fn next_segment(&mut self) -> Result<Option<Segment>> {
        self.data_frame().in_file(&self.name)
    }
}

struct Header {
    shape: Shape,
    samples: u64,
    index: u32,
    is_of_the_air: bool,
    is_overdriven: bool,
    is_aligned: bool,
}

impl Header {
    /// The offsets are those of `iq_header_struct` in heimdall_daq_fw, with C's padding.
    fn parse(bytes: &[u8]) -> io::Result<Self> {
        let field = |offset: usize, size: usize| little_endian(&bytes[offset..offset + size]);
        if !bytes.starts_with(&SYNC_WORD) {
            return Err(io::Error::other(
                "a frame does not start with KrakenSDR's sync word: bytes are missing, or this is not its IQ stream",
            ));
        }
        let channels = field(28, 4);
        let samples = field(64, 4);
        let rate_hz = field(56, 8);
        // Ahead of the decimator, the samples are still the converters' bytes.
        let datatype = if field(100, 4) == 8 {
            Datatype::CU8
        } else {
            Datatype::CF32
        };
        let header = Self {
            shape: Shape {
                channels: channels as usize,
                rate_hz,
                datatype,
            },
            samples,
            index: field(84, 4) as u32,
            is_of_the_air: field(4, 4) == DATA_FRAME && field(248, 4) == 0,
            is_overdriven: field(104, 4) != 0,
            is_aligned: field(236, 4) != 0,
        };
        if samples > 0
            && (!(1..=MAX_CHANNELS).contains(&channels) || header.payload_bytes() > MAX_FRAME_BYTES)
        {
            return Err(io::Error::other(format!(
                "a frame of {channels} channels and {samples} samples is over the limit of {MAX_CHANNELS} channels and {} MiB: lower cpi_size",
                MAX_FRAME_BYTES >> 20
            )));
        }
        Ok(header)
    }

    fn payload_bytes(&self) -> u64 {
        self.samples * (self.shape.channels * self.shape.datatype.bytes()) as u64
    }

    fn interleaved(&self, payload: &[u8]) -> Vec<u8> {
        fn transposed<const BYTES: usize>(payload: &[u8], channels: usize) -> Vec<u8> {
            let samples = payload.as_chunks::<BYTES>().0;
            let length = samples.len() / channels;
            let instant = |time| (0..channels).map(move |channel| samples[channel * length + time]);
            (0..length)
                .flat_map(instant)
                .collect::<Vec<_>>()
                .into_flattened()
        }
        if self.shape.datatype == Datatype::CU8 {
            transposed::<2>(payload, self.shape.channels)
        } else {
            transposed::<8>(payload, self.shape.channels)
        }
    }
}
