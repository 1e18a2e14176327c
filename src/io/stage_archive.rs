//! Each round's stages as a NumPy `.npz` file, under keys such as `round_7/channel`. It is whole after every round.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use ndarray::{ArrayRef, Dimension, arr0, aview1};
use npyz::{AutoSerialize, WriteOptions, WriterBuilder};

use super::growing_zip::GrowingZip;
use super::output::{self, Overwrite};
use crate::Result;
use crate::error::InFile;
use crate::receiver::report::round::{Round, Status};

pub struct StagesFile {
    path: PathBuf,
    archive: GrowingZip,
    /// A server that starts again counts from 0 again.
    times_seen: HashMap<u32, usize>,
}

impl StagesFile {
    pub fn create(path: &Path, overwrite: Overwrite) -> Result<Self> {
        Ok(Self {
            path: path.into(),
            archive: GrowingZip::new(output::create(path, overwrite)?).in_file(path)?,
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
        let members = [
            ("codebook", npy(&stages.codebook)?),
            ("channel", npy(&stages.channel)?),
            ("combined", npy(&stages.combined)?),
            ("noise", npy(&stages.noise)?),
            ("counts", npy(&stages.counts)?),
            (
                "mean",
                npy(&aview1(round.mean.as_deref().unwrap_or_default()))?,
            ),
            ("devices", npy(&arr0(round.devices as i64))?),
            ("ok", npy(&arr0(round.status == Status::Ok))?),
        ];
        let named = |(name, bytes)| (format!("round_{}{again}/{name}.npy", round.round), bytes);
        self.archive.add(&members.map(named))
    }

    pub fn finish(self) -> Result<()> {
        self.archive.finish().in_file(&self.path)
    }
}

fn npy<T: AutoSerialize, D: Dimension>(array: &ArrayRef<T, D>) -> io::Result<Vec<u8>> {
    let shape: Vec<u64> = array.shape().iter().map(|&length| length as u64).collect();
    let mut bytes = Vec::new();
    let mut writer = WriteOptions::<T>::new()
        .default_dtype()
        .shape(&shape)
        .writer(&mut bytes)
        .begin_nd()?;
    array.iter().try_for_each(|element| writer.push(element))?;
    writer.finish()?;
    Ok(bytes)
}
