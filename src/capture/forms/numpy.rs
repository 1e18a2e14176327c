//! Opens a NumPy array of complex samples: one antenna, or antennas along either axis.

use std::path::Path;

use super::folder::Region;
use super::track::Track;
use crate::error::{InFile, check_range};
use crate::files::npy::Layout;
use crate::scheme::format::ANTENNAS;
use crate::{Error, Result};

pub fn open(path: &Path, antennas: Option<usize>) -> Result<Vec<Track>> {
    let mut data = Region::open(path)?;
    let layout = Layout::read(&mut data).in_file(path)?;
    let datatype = match layout.descriptor.as_str() {
        "<c8" => "cf32_le",
        ">c8" => "cf32_be",
        "<c16" => "cf64_le",
        ">c16" => "cf64_be",
        other => {
            return Err(Error::in_file(
                path,
                format!("holds real-valued or other data ({other}): save the IQ as complex64"),
            ));
        }
    };
    let datatype: super::datatype::Datatype = datatype.parse().in_file(path)?;
    let (outer, inner) = if layout.is_column_major {
        (layout.columns, layout.rows)
    } else {
        (layout.rows, layout.columns)
    };
    let channels = antennas
        .filter(|antennas| [outer, inner].contains(antennas))
        .unwrap_or(outer.min(inner));
    check_range("the number of antennas", channels, ANTENNAS).in_file(path)?;
    if channels > 1 {
        tracing::info!(
            "{}: read as {channels} antennas of {} samples",
            path.display(),
            if channels == inner { outer } else { inner }
        );
    }
    let line_bytes = (inner as u64).saturating_mul(datatype.bytes() as u64);
    Ok(if channels == inner {
        vec![Track::whole(
            data.part(0, line_bytes.saturating_mul(outer as u64)),
            datatype,
            channels,
        )]
    } else {
        (0..channels as u64)
            .map(|antenna| {
                Track::whole(
                    data.part(line_bytes.saturating_mul(antenna), line_bytes),
                    datatype,
                    1,
                )
            })
            .collect()
    })
}
