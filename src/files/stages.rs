//! Each round's stages as a NumPy `.npz` file, under keys such as `round_7/channel`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use ndarray::{ArrayRef, Dimension, arr0, aview1};
use npyz::{AutoSerialize, WriteOptions, WriterBuilder};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::output::{self, Overwrite};
use crate::Result;
use crate::error::InFile;
use crate::report::round::{Round, Status};

pub struct StagesFile {
    path: PathBuf,
    archive: ZipWriter<BufWriter<File>>,
    /// A server that starts again counts from 0 again.
    times_seen: HashMap<u32, usize>,
}

impl StagesFile {
    pub fn create(path: &Path, overwrite: Overwrite) -> Result<Self> {
        Ok(Self {
            path: path.into(),
            archive: ZipWriter::new(BufWriter::new(output::create(path, overwrite)?)),
            times_seen: HashMap::new(),
        })
    }

    pub fn add(&mut self, round: &Round) -> Result<()> {
        self.write_round(round).in_file(&self.path)
    }

    fn write_round(&mut self, round: &Round) -> io::Result<()> {
        let Some(stages) = &round.stages else {
            return Ok(());
        };
        let seen = self.times_seen.entry(round.round).or_default();
        let again = if *seen > 0 {
            format!("_{seen}")
        } else {
            String::new()
        };
        *seen += 1;
        let key = |name: &str| format!("round_{}{again}/{name}.npy", round.round);
        self.write(key("codebook"), &stages.codebook)?;
        self.write(key("channel"), &stages.channel)?;
        self.write(key("combined"), &stages.combined)?;
        self.write(key("noise"), &stages.noise)?;
        self.write(key("counts"), &stages.counts)?;
        self.write(
            key("mean"),
            &aview1(round.mean.as_deref().unwrap_or_default()),
        )?;
        self.write(key("devices"), &arr0(round.devices as i64))?;
        self.write(key("ok"), &arr0(round.status == Status::Ok))
    }

    fn write<T: AutoSerialize, D: Dimension>(
        &mut self,
        key: String,
        array: &ArrayRef<T, D>,
    ) -> io::Result<()> {
        let is_large = array.len() * size_of::<T>() > 1 << 31;
        let options =
            SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        self.archive.start_file(key, options.large_file(is_large))?;
        let shape: Vec<u64> = array.shape().iter().map(|&length| length as u64).collect();
        let mut writer = WriteOptions::<T>::new()
            .default_dtype()
            .shape(&shape)
            .writer(&mut self.archive)
            .begin_nd()?;
        array.iter().try_for_each(|element| writer.push(element))?;
        writer.finish()
    }

    pub fn finish(self) -> Result<()> {
        self.archive
            .finish()
            .in_file(&self.path)?
            .flush()
            .in_file(&self.path)
    }
}
