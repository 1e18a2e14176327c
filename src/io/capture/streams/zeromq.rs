//! Samples as GNU Radio's ZeroMQ sinks send them: bare, or with Pass Tags behind a header that numbers them.

use std::io::{self, Read, Write};
use std::path::PathBuf;

use super::peer::Patience;
use super::zmtp::Socket;
use crate::Result;
use crate::error::InFile;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::pmt::Pmt;
use crate::io::capture::region::Region;
use crate::io::capture::track::{Feed, Segment, Track};
use crate::wording::FORMAT;

/// The magic number 0x5FF0, and version 1.
const TAG_HEADER: [u8; 3] = [0xf0, 0x5f, 0x01];
const LOST: &str = "samples were lost: the ZeroMQ sender dropped what was not read in time; lower the rate, raise its high watermark, or use a PUSH sink";

pub fn open<S: Read + Write + Send + 'static>(
    name: &str,
    peer: S,
    datatype: Datatype,
    channels: usize,
    patience: &Patience,
) -> Result<Track> {
    let name = PathBuf::from(name);
    let stream = Stream {
        socket: Socket::greet(peer).in_file(&name)?,
        name,
        patience: patience.clone(),
        sample_bytes: datatype.bytes() as u64,
        channels: channels as u64,
        is_tagged: None,
        ahead: None,
        item_bytes: None,
        last: None,
        end_byte: None,
        carried: Vec::new(),
    };
    Ok(Track::fed(stream, datatype, channels))
}

struct Message {
    /// The number of its first item, which is I or Q alone, one sample, or a vector of samples.
    first_item: Option<u64>,
    payload: Vec<u8>,
}

struct Stream<S> {
    socket: Socket<S>,
    name: PathBuf,
    patience: Patience,
    sample_bytes: u64,
    channels: u64,
    is_tagged: Option<bool>,
    ahead: Option<io::Result<Option<Message>>>,
    /// Once two messages have shown it. Until then an item is taken to be a sample.
    item_bytes: Option<u64>,
    /// The last message's first item and its bytes.
    last: Option<(u64, u64)>,
    /// Where the last message ended.
    end_byte: Option<u64>,
    /// The start of an instant whose other antennas are in the next message.
    carried: Vec<u8>,
}

impl<S: Read + Write> Stream<S> {
    fn receive(&mut self) -> io::Result<Option<Message>> {
        let Some(mut payload) = self.socket.message(self.patience.timeout)? else {
            return Ok(None);
        };
        if self.is_tagged.is_none() && self.socket.may_drop && !payload.starts_with(&TAG_HEADER) {
            tracing::warn!(
                "{} does not number its samples, so a loss cannot be seen, nor separate antennas lined up: turn on Pass Tags",
                self.name.display()
            );
        }
        let mut first_item = None;
        if *self
            .is_tagged
            .get_or_insert(payload.starts_with(&TAG_HEADER))
        {
            let (item, header_bytes) = self
                .read_tags(&payload)
                .ok_or_else(|| io::Error::other("a message's tag header is damaged"))?;
            payload.drain(..header_bytes);
            first_item = Some(item);
        }
        let part_bytes = self.sample_bytes / 2;
        if !(payload.len() as u64).is_multiple_of(part_bytes) {
            return Err(io::Error::other(format!(
                "a message of {} bytes is ragged, since a sample takes {}: check {FORMAT}, and use a stream sink, not a message sink",
                payload.len(),
                self.sample_bytes
            )));
        }
        if let Some(item) = first_item {
            // Items are as large as the bytes of the last message make them, or larger if some were lost since.
            if let Some((last_item, bytes)) = self.last.filter(|last| last.0 < item && last.1 > 0)
                && bytes.is_multiple_of((item - last_item).saturating_mul(part_bytes))
            {
                self.item_bytes = self.item_bytes.max(Some(bytes / (item - last_item)));
            }
            self.last = Some((item, payload.len() as u64));
        }
        Ok(Some(Message {
            first_item,
            payload,
        }))
    }

    /// The message's first item, and the header's length.
    fn read_tags(&self, message: &[u8]) -> Option<(u64, usize)> {
        let mut rest = message.strip_prefix(&TAG_HEADER)?;
        let number =
            |rest: &mut &[u8]| Some(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?));
        let first_item = number(&mut rest)?;
        for _ in 0..number(&mut rest)? {
            let item = number(&mut rest)?;
            let key = Pmt::take(&mut rest)?;
            // Its value and its source.
            Pmt::take(&mut rest).and(Pmt::take(&mut rest))?;
            if item > 0 && key == Pmt::Symbol("rx_time".into()) {
                tracing::warn!(
                    "{}: the radio states its time anew at item {item}, as it does when it has lost samples",
                    self.name.display()
                );
            }
        }
        Some((first_item, message.len() - rest.len()))
    }

    fn segment(&mut self) -> io::Result<Option<Segment>> {
        let next = self.ahead.take().unwrap_or_else(|| self.receive());
        let Some(message) = next? else {
            return Ok(None);
        };
        if self.end_byte.is_none() && message.first_item.is_some_and(|item| item > 0) {
            // Only a second message tells how large an item is.
            self.ahead = Some(self.receive());
        }
        let start_byte = message
            .first_item
            .map_or(self.end_byte.or(Some(0)), |item| {
                item.checked_mul(self.item_bytes.unwrap_or(self.sample_bytes))
            })
            .filter(|&start| start < 1 << 60 && start >= self.end_byte.unwrap_or(0))
            .ok_or_else(|| io::Error::other("the samples' numbers go backwards or are absurd"))?;
        let stride = self.sample_bytes * self.channels;
        let is_unbroken = self.end_byte == Some(start_byte);
        self.end_byte = Some(start_byte + message.payload.len() as u64);
        let mut bytes = std::mem::take(&mut self.carried);
        bytes.retain(|_| is_unbroken);
        let first_byte = start_byte - bytes.len() as u64;
        bytes.extend(message.payload);
        // After a loss, the rest of a broken instant would put the antennas in other places.
        let stray = (first_byte.next_multiple_of(stride) - first_byte) as usize;
        bytes.drain(..stray.min(bytes.len()));
        self.carried = bytes.split_off(bytes.len() - bytes.len() % stride as usize);
        Ok(Some(Segment {
            position: first_byte.div_ceil(stride) as i64,
            region: Region::of_bytes(&self.name, bytes),
            gap_reason: Some(LOST.into()),
        }))
    }
}

impl<S: Read + Write + Send> Feed for Stream<S> {
    fn next_segment(&mut self) -> Result<Option<Segment>> {
        let segment = self.segment();
        if self.patience.is_stopped() {
            return Ok(None);
        }
        if matches!(segment, Ok(None)) {
            tracing::warn!("{}: the sender has closed the stream", self.name.display());
        }
        segment.in_file(&self.name)
    }
}

/// As if a peer had sent `bytes`.
#[cfg(fuzzing)]
pub fn from_bytes(bytes: Vec<u8>) -> Result<Track> {
    struct Played(io::Cursor<Vec<u8>>);

    impl Read for Played {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(buffer)
        }
    }

    impl Write for Played {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let patience = crate::CaptureOptions::default().checked_patience()?;
    open(
        "played",
        Played(io::Cursor::new(bytes)),
        Datatype::CF32,
        2,
        &patience,
    )
}
