//! Records SigMF so that it opens whenever the writing stops.
//!
//! The metadata is on disk before the samples that it describes, is replaced only as a whole, and
//! holds no length or checksum that a sudden end would make wrong.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::metadata::{CaptureSegment, EXTENSION_VERSION, Global, Metadata};
use super::open::{DATA, META, base_name, with_suffix};
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::error::InFile;
use crate::io::output::{self, OutputFile, Overwrite};
use crate::{Error, Result};

pub struct Writer {
    metadata: Metadata,
    meta_path: PathBuf,
    data_path: PathBuf,
    data: OutputFile,
    antennas: usize,
    carrier_hz: Option<f64>,
    samples_written: u64,
    /// Where the last chunk ended.
    end: Option<i64>,
    rounds: Option<u32>,
}

impl Writer {
    /// The two files of the recording that `path` names.
    pub fn paths(path: &Path) -> [PathBuf; 2] {
        [META, DATA].map(|suffix| with_suffix(&base_name(path), suffix))
    }

    /// `global` supplies the rate, the description and the `aircomp` fields.
    pub fn create(
        path: &Path,
        overwrite: Overwrite,
        antennas: usize,
        carrier_hz: Option<f64>,
        global: Global,
    ) -> Result<Self> {
        let [meta_path, data_path] = Self::paths(path);
        overwrite.check(&meta_path)?;
        let data = output::create(&data_path, overwrite)?;
        let global = Global {
            datatype: if cfg!(target_endian = "big") {
                "cf32_be"
            } else {
                "cf32_le"
            }
            .into(),
            version: "1.2.5".into(),
            channels: Some(antennas as u64),
            recorder: Some(concat!("aircomp ", env!("CARGO_PKG_VERSION")).into()),
            extensions: json!([{ "name": "aircomp", "version": EXTENSION_VERSION, "optional": true }]),
            ..global
        };
        let metadata = Metadata {
            global,
            ..Metadata::default()
        };
        let writer = Self {
            metadata,
            meta_path,
            data_path,
            data,
            antennas,
            carrier_hz,
            samples_written: 0,
            end: None,
            rounds: None,
        };
        writer.save_metadata()?;
        Ok(writer)
    }

    fn save_metadata(&self) -> Result<()> {
        output::replace(
            &self.meta_path,
            (serde_json::to_string_pretty(&self.metadata).in_file(&self.meta_path)? + "\n")
                .as_bytes(),
        )
    }

    pub fn write(&mut self, chunk: &Chunk) -> Result<()> {
        self.rounds = chunk.closes_round.map(|round| round + 1).or(self.rounds);
        if chunk.samples.is_empty() {
            return Ok(());
        }
        if self.end != Some(chunk.start) {
            self.metadata.captures.push(CaptureSegment {
                sample_start: Some(self.samples_written),
                global_index: Some(chunk.start.max(0) as u64),
                frequency_hz: self.carrier_hz,
                gap_reason: chunk.gap_reason.clone(),
                ..CaptureSegment::default()
            });
            self.save_metadata()?;
        }
        if let Err(cause) = (&*self.data).write_all(bytemuck::cast_slice(&chunk.samples)) {
            // Other tools refuse a file that ends mid-sample. If this fails too, ours still reads it.
            let stride = 8 * self.antennas as u64;
            let _ = self
                .data
                .metadata()
                .and_then(|facts| self.data.set_len(facts.len() / stride * stride));
            return Err(Error::in_file(
                &self.data_path,
                format!("{cause}; the recording is readable up to here"),
            ));
        }
        let count = chunk.samples.len() / self.antennas;
        self.samples_written += count as u64;
        self.end = Some(chunk.start + count as i64);
        Ok(())
    }
}

/// Passes the samples on, and records them if there is a recording.
impl Stage for Option<Writer> {
    type Input = Chunk;
    type Output = Chunk;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Chunk>) -> Result<()> {
        self.as_mut()
            .map_or(Ok(()), |writer| writer.write(&chunk))?;
        output.push(chunk);
        Ok(())
    }

    fn finish(&mut self, _output: &mut Vec<Chunk>) -> Result<()> {
        let Some(writer) = self.as_mut().filter(|writer| writer.rounds.is_some()) else {
            return Ok(());
        };
        writer.metadata.global.rounds = writer.rounds;
        writer.save_metadata()
    }
}
