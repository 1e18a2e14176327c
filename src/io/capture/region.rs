//! Where a recording's bytes lie: in a file, in a pipe, or in memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::InFile;
use crate::wording::HEADER_BYTES;
use crate::{Error, Result};

/// What has been looked at but not read, and the rest.
type Pipe = (VecDeque<u8>, Box<dyn Read + Send>);

#[derive(Clone)]
enum Bytes {
    File(Arc<File>),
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
            Bytes::File(Arc::new(file))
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

    /// What `write` writes, in a file that has no name and goes when the region does.
    pub fn temporary(
        name: &Path,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<Self> {
        let file = tempfile::tempfile()
            .map_err(|cause| format!("no temporary file can be made ({cause}): set TMPDIR"));
        let mut file = BufWriter::new(file.in_file(name)?);
        write(&mut file).in_file(name)?;
        let mut file = file.into_inner().in_file(name)?;
        Ok(Self {
            name: name.into(),
            offset: 0,
            length: Some(file.stream_position().in_file(name)?),
            bytes: Bytes::File(Arc::new(file)),
        })
    }

    /// A pipe is read to its end first.
    pub fn seekable(mut self) -> Result<Self> {
        match self.length {
            Some(_) => Ok(self),
            None => Self::temporary(&self.name.clone(), |file| {
                io::copy(&mut self, file).map(drop)
            }),
        }
    }

    /// What follows its first `bytes`, in a pipe too.
    pub fn after_header(mut self, bytes: u64) -> Result<Self> {
        let passed = match self.length {
            Some(length) => length.min(bytes),
            None => {
                io::copy(&mut self.by_ref().take(bytes), &mut io::sink()).in_file(&self.name)?
            }
        };
        if passed < bytes {
            let cause = format!(
                "has only {passed} bytes, fewer than {}",
                HEADER_BYTES.at(bytes)
            );
            return Err(Error::in_file(&self.name, cause));
        }
        Ok(self.part(bytes, u64::MAX))
    }

    pub fn cursor(&self) -> Cursor {
        Cursor {
            whole: self.clone(),
            position: 0,
        }
    }

    /// For what a file holds past its end.
    pub fn warn_of_leftover(&self) {
        if let Some(bytes @ 1..) = self.length {
            tracing::warn!(
                "{} has {bytes} bytes left over at its end, which were not read",
                self.name.display()
            );
        }
    }

    pub fn warn_if_short(&self, stated_bytes: u64) {
        if let Some(bytes) = self.length.filter(|&bytes| bytes < stated_bytes) {
            tracing::warn!(
                "{} is cut short: it has {bytes} of {stated_bytes} bytes of samples",
                self.name.display()
            );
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
            #[cfg(unix)]
            Bytes::File(file) => {
                std::os::unix::fs::FileExt::read_at(&**file, &mut buffer[..wanted], self.offset)?
            }
            #[cfg(windows)]
            Bytes::File(file) => std::os::windows::fs::FileExt::seek_read(
                &**file,
                &mut buffer[..wanted],
                self.offset,
            )?,
        };
        self.offset += count as u64;
        self.length = self.length.map(|length| length - count as u64);
        Ok(count)
    }
}

/// A region that can be read in any order.
pub struct Cursor {
    whole: Region,
    position: u64,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.whole.part(self.position, u64::MAX).read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.whole.length.unwrap_or(0).checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

pub fn ending(path: &Path) -> String {
    path.extension()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase()
}
