//! What GNU Radio's File Meta Sink writes: a dictionary for each segment, before its samples or in a `.hdr` file.

use super::array::MAX_BUFFERS;
use crate::error::InFile;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::options::CaptureOptions;
use crate::io::capture::part::{Part, Time};
use crate::io::capture::pmt::Pmt;
use crate::io::capture::region::Region;
use crate::io::capture::track::Track;
use crate::wording::FORMAT;
use crate::{Error, Result};

/// The fixed fields take 149. Extra ones follow them.
const MAX_HEADER_BYTES: u64 = 256;

pub fn is_header(head: &[u8]) -> bool {
    matches!(head, [0x07 | 0x09, 0x07, 0x02, 0, ..])
        && head.windows(7).any(|word| word == b"rx_rate")
}

struct Header {
    /// With the extra fields.
    header_bytes: u64,
    sample_bytes: u64,
    item_bytes: usize,
    /// `None` for real-valued samples.
    datatype: Option<Datatype>,
    rate_hz: f64,
    time: Time,
}

impl Header {
    fn parse(mut bytes: &[u8]) -> Option<Self> {
        let fields = Pmt::take(&mut bytes)?;
        let whole = |key: &str| fields.get(key)?.whole();
        let (Pmt::List(time), &Pmt::Real(rate_hz)) =
            (fields.get("rx_time")?, fields.get("rx_rate")?)
        else {
            return None;
        };
        let &[Pmt::Whole(seconds), Pmt::Real(fraction)] = &time[..] else {
            return None;
        };
        let name =
            ["ci8", "ci16", "ci32", "ci32", "", "cf32", "cf64"].get(whole("type")? as usize)?;
        Some(Self {
            header_bytes: whole("strt").filter(|&bytes| bytes > 0)?,
            sample_bytes: whole("bytes")?,
            item_bytes: whole("size")? as usize,
            datatype: name
                .parse()
                .ok()
                .filter(|_| fields.get("cplx") == Some(&Pmt::Bool(true))),
            rate_hz,
            time: Time {
                since_epoch_ns: i128::from(seconds) * 1_000_000_000
                    + (fraction * 1e9).round() as i64 as i128,
                error_s: 0.0,
            },
        })
    }
}

/// `antennas` counts where the items are single samples, as they are behind an Interleave block.
pub fn open(
    file: &Region,
    detached: Option<Region>,
    options: &CaptureOptions,
    antennas: Option<usize>,
) -> Result<Part> {
    let is_inline = detached.is_none();
    let path = &file.name;
    let mut headers = detached.unwrap_or_else(|| file.clone());
    let mut data = file.clone();
    let damaged = "has a File Meta header that is damaged or lacks a field";
    let first = Header::parse(&headers.head(MAX_HEADER_BYTES)?)
        .ok_or(damaged)
        .in_file(&headers.name)?;
    let datatype = first.datatype.or(options.datatype()?).ok_or_else(|| {
        Error::in_file(
            path,
            format!("holds real-valued samples, by its header: if they are I and Q in turn, pass {FORMAT}"),
        )
    })?;
    let channels = match first.item_bytes / datatype.bytes() {
        0 | 1 => antennas.unwrap_or(1),
        channels => channels,
    };
    let mut track = Track::new(Default::default(), datatype, channels);
    let mut last = None::<Header>;
    let mut count = 0;
    while let Some(header) = Header::parse(&headers.head(MAX_HEADER_BYTES)?) {
        if (header.rate_hz, header.item_bytes) != (first.rate_hz, first.item_bytes)
            || count == MAX_BUFFERS
        {
            return Err(Error::in_file(
                path,
                format!("changes its rate, or has over {MAX_BUFFERS} segments: cut it in two"),
            ));
        }
        count += 1;
        headers = headers.part(header.header_bytes, u64::MAX);
        if is_inline {
            data = headers.clone();
        }
        // The length is written when the segment is over, so a flowgraph that was killed leaves none.
        let is_last = !is_header(&headers.head(MAX_HEADER_BYTES)?);
        let bytes = if header.sample_bytes == 0 && is_last {
            u64::MAX
        } else {
            header.sample_bytes
        };
        // A radio states its time anew after an overflow.
        let items_lost = last.map_or(0.0, |last| {
            header.time.seconds_after(last.time) * first.rate_hz
                - (last.sample_bytes / last.item_bytes.max(1) as u64) as f64
        });
        if items_lost > 1.5 {
            track.append_after(items_lost.round().min(1e12) as i64, data.part(0, bytes));
        } else {
            track.continue_with(data.part(0, bytes))?;
        }
        data.warn_if_short(header.sample_bytes);
        data = data.part(bytes, u64::MAX);
        last = Some(header);
        if is_inline {
            headers = data.clone();
        }
    }
    data.warn_of_leftover();
    Ok(Part {
        // Without a radio's tag, the sink counts from 0.
        first_time: Some(first.time).filter(|time| time.since_epoch_ns > 0),
        ..Part::new(path, vec![track], Some(first.rate_hz))
    })
}
