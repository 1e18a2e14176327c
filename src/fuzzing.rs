//! The entry point of `.fuzz/`. It exists only in fuzzing builds.

use std::path::Path;

use crate::dsp::stage::Stage;
use crate::flowgraph::chain::decoder;
use crate::io::capture::{Capture, Reader, read_zeromq};
use crate::io::config::parse_assignment;
use crate::io::values::{self, EmptyRows, ValueOptions};
use crate::io::{centroids, weights};
use crate::receiver::sync::uplink::UplinkSync;
use crate::study::sweep::{Shard, Sweep};
use crate::units::parse_hertz;
use crate::{CaptureOptions, Function, Levels, Range, Result, Settings};

/// Gives `bytes` to the parser that `parser` names, through a file in `folder`. Errors are fine;
/// panics, hangs and huge allocations are findings.
pub fn feed(parser: &str, folder: &Path, bytes: &[u8]) -> Result<()> {
    let path = folder.join(format!("input.{parser}"));
    std::fs::write(&path, bytes).expect("the folder is writable");
    match parser {
        "values" => {
            let _ = values::read(&path, &ValueOptions::default());
            let options = ValueOptions {
                row_length: Some(2),
                empty_rows: Some(EmptyRows::SitOut),
                ..ValueOptions::default()
            };
            values::read(&path, &options).map(drop)
        }
        "zeromq" => drain(Reader::new(vec![read_zeromq(bytes.to_vec())?], false)),
        "config" => Settings::from_config(&path)?.checked().map(drop),
        "sweep" => Sweep::load(&path, None, None).map(drop),
        #[cfg(feature = "soapy")]
        "setup" => crate::radio::setup::Setup::load(&path)?
            .for_device()?
            .turnaround_samples(1e6)
            .map(drop),
        "weights" => weights::from_file(&path).map(drop),
        "centroids" => centroids::load(&path).map(drop),
        "words" => {
            let text = String::from_utf8_lossy(bytes);
            let _ = (
                parse_hertz(&text),
                text.parse::<Range>(),
                text.parse::<Levels>(),
                text.parse::<Function>(),
                text.parse::<Shard>(),
                text.parse::<values::Columns>()
                    .map(|columns| columns.places(&["a"], 9)),
            );
            parse_assignment(&text).map(drop)
        }
        "cs8" => receive(&path),
        _ => drain(reader(&path, &CaptureOptions::default())?),
    }
}

fn reader(path: &Path, options: &CaptureOptions) -> Result<Reader> {
    Ok(Reader::new(
        Capture::open(&[path.into()], options)?
            .tracks()
            .cloned()
            .collect(),
        false,
    ))
}

fn drain(mut chunks: Reader) -> Result<()> {
    chunks.try_for_each(|chunk| chunk.map(drop))
}

/// Hostile samples, through the whole receiver.
fn receive(path: &Path) -> Result<()> {
    let options = CaptureOptions {
        antennas: Some(1),
        ..CaptureOptions::default()
    };
    let chunks = reader(path, &options)?.collect::<Result<_>>()?;
    let settings = Settings::default();
    let decoder = decoder::from_segments(&settings, &settings.receiver_factory()?);
    UplinkSync::new(1)
        .then(decoder)
        .process_to_end(chunks)
        .map(drop)
}
