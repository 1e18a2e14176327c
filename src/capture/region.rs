//! Where a recording's bytes lie: in files, in a pipe, in memory, or inside an archive.
//!
//! Archive members are read in place and never written out.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::InFile;
use crate::{Error, Result};

const MOST_MEMBERS: usize = 100_000;

/// What has been looked at but not read, and the rest.
type Pipe = (VecDeque<u8>, Box<dyn Read + Send>);

#[derive(Clone)]
enum Bytes {
    File(Arc<Mutex<File>>),
    Pipe(Arc<Mutex<Pipe>>),
    Memory(Arc<Vec<u8>>),
}

impl Bytes {
    fn pipe(source: impl Read + Send + 'static) -> Self {
        Self::Pipe(Arc::new(Mutex::new((VecDeque::new(), Box::new(source)))))
    }
}

/// A stretch of bytes, read from its start.
#[derive(Clone)]
pub struct Region {
    pub name: PathBuf,
    bytes: Bytes,
    offset: u64,
    /// Unknown for a pipe.
    pub length: Option<u64>,
}

impl Region {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self {
                name: "standard input".into(),
                bytes: Bytes::pipe(io::stdin()),
                offset: 0,
                length: None,
            });
        }
        let file = File::open(path).in_file(path)?;
        let facts = file.metadata().in_file(path)?;
        if facts.is_dir() {
            return Err(Error::in_file(
                path,
                "is a folder: name the recording inside it",
            ));
        }
        let bytes = if facts.is_file() {
            Bytes::File(Arc::new(Mutex::new(file)))
        } else {
            Bytes::pipe(file)
        };
        Ok(Self {
            name: path.into(),
            bytes,
            offset: 0,
            length: facts.is_file().then_some(facts.len()),
        })
    }

    pub fn of_bytes(name: &Path, bytes: Vec<u8>) -> Self {
        Self {
            name: name.into(),
            offset: 0,
            length: Some(bytes.len() as u64),
            bytes: Bytes::Memory(Arc::new(bytes)),
        }
    }

    /// Up to `count` of its first bytes, which stay unread.
    pub fn head(&self, count: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.clone()
            .take(count)
            .read_to_end(&mut bytes)
            .in_file(&self.name)?;
        if let Bytes::Pipe(pipe) = &self.bytes {
            let ahead = &mut pipe.lock().unwrap_or_else(PoisonError::into_inner).0;
            bytes.iter().rev().for_each(|&byte| ahead.push_front(byte));
        }
        Ok(bytes)
    }

    /// What lies after `skip` bytes, up to `length` of them. A pipe can only be taken whole.
    pub fn part(&self, skip: u64, length: u64) -> Self {
        let left = self.length.map(|own| own.saturating_sub(skip).min(length));
        Self {
            offset: self.offset.saturating_add(skip),
            length: left,
            ..self.clone()
        }
    }

    /// Reads until `buffer` is full or the region ends. A pipe gives what it has, so as not to hold up
    /// results, as soon as that is a multiple of `unit`.
    pub fn fill(&mut self, buffer: &mut [u8], unit: usize) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && !(self.length.is_none() && filled > 0 && filled % unit == 0)
        {
            match self.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::in_file(&self.name, error)),
            }
        }
        Ok(filled)
    }
}

impl Read for Region {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.length.unwrap_or(u64::MAX).min(buffer.len() as u64) as usize;
        let count = match &self.bytes {
            _ if wanted == 0 => 0,
            Bytes::Pipe(pipe) => {
                let (ahead, source) = &mut *pipe.lock().unwrap_or_else(PoisonError::into_inner);
                ahead.chain(source).read(buffer)?
            }
            Bytes::Memory(bytes) => (&bytes[self.offset as usize..]).read(&mut buffer[..wanted])?,
            Bytes::File(file) => {
                let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
                file.seek(SeekFrom::Start(self.offset))?;
                file.read(&mut buffer[..wanted])?
            }
        };
        self.offset += count as u64;
        self.length = self.length.map(|length| length - count as u64);
        Ok(count)
    }
}

pub enum Folder {
    Disk,
    Archive(BTreeMap<PathBuf, Region>),
}

impl Folder {
    pub fn archive(path: &Path) -> Result<Self> {
        let whole = Region::open(path)?;
        let mut archive = tar::Archive::new(File::open(path).in_file(path)?);
        let mut members = BTreeMap::new();
        let damaged = |cause: io::Error| {
            let cause = cause
                .to_string()
                .escape_debug()
                .take(100)
                .collect::<String>();
            Error::in_file(
                path,
                format!(
                    "is not a whole, uncompressed tar archive ({cause}): unpack it and pass the .sigmf-meta file"
                ),
            )
        };
        for entry in archive.entries_with_seek().map_err(damaged)? {
            let entry = entry.map_err(damaged)?;
            if members.len() == MOST_MEMBERS {
                return Err(Error::in_file(
                    path,
                    format!("holds more than the limit of {MOST_MEMBERS} files"),
                ));
            }
            let name = plain(&entry.path().map_err(damaged)?);
            // macOS adds a shadow of each file.
            let is_shadow = name
                .file_name()
                .is_some_and(|name| name.to_string_lossy().starts_with("._"));
            if entry.header().entry_type().is_file() && !is_shadow {
                members.insert(
                    name.clone(),
                    Region {
                        name: path.join(name),
                        ..whole.part(entry.raw_file_position(), entry.size())
                    },
                );
            }
        }
        Ok(Self::Archive(members))
    }

    pub fn holds(&self, path: &Path) -> bool {
        match self {
            Self::Disk => path.exists(),
            Self::Archive(members) => members.contains_key(&plain(path)),
        }
    }

    pub fn open(&self, path: &Path) -> Result<Region> {
        match self {
            Self::Disk => Region::open(path),
            Self::Archive(members) => members
                .get(&plain(path))
                .cloned()
                .ok_or_else(|| Error::in_file(path, "is missing from the archive")),
        }
    }

    /// An archive's members whose names end in `suffix`.
    pub fn members_ending(&self, suffix: &str) -> Vec<PathBuf> {
        let Self::Archive(members) = self else {
            return Vec::new();
        };
        members
            .keys()
            .filter(|name| name.to_string_lossy().ends_with(suffix))
            .cloned()
            .collect()
    }
}

fn plain(path: &Path) -> PathBuf {
    path.components()
        .filter(|component| matches!(component, Component::Normal(_)))
        .collect()
}

pub fn ending(path: &Path) -> String {
    path.extension()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase()
}
