//! Archives and compressed files. What is not compressed is read in place, and the rest from a temporary file without a name.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

use super::region::Region;
use crate::error::InFile;
use crate::io::foreign::JOINED_ARCHIVES;
use crate::{Error, Result};

const MAX_MEMBERS: usize = 100_000;
/// What a file may unpack to: this many times its size, within these bounds. Noise hardly compresses.
const MAX_GROWTH: u64 = 200;
const UNPACKED_BYTES: (u64, u64) = (256 << 20, 64 << 30);
/// Four times what `xz -9` needs.
const MAX_XZ_KIB: u32 = 256 << 10;

const TAR_BLOCK_BYTES: u64 = 512;
/// Tools pad to 10 KiB, unless they are told otherwise.
const MAX_TAR_PADDING_BYTES: u64 = 1 << 20;

pub fn is_tar(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

/// The bytes that one file may still unpack to.
pub struct Budget(u64);

impl Budget {
    pub fn of(packed: &Region) -> Self {
        let allowed = packed
            .length
            .map_or(u64::MAX, |length| length.saturating_mul(MAX_GROWTH));
        Self(allowed.clamp(UNPACKED_BYTES.0, UNPACKED_BYTES.1))
    }

    pub fn unpack(&mut self, name: &Path, source: impl Read) -> Result<Region> {
        let region = Region::temporary(name, |file| {
            io::copy(&mut source.take(self.0 + 1), file)
                .map(drop)
                .map_err(|cause| {
                    io::Error::other(format!(
                        "could not be unpacked ({cause}): check the file, and the room in TMPDIR"
                    ))
                })
        })?;
        self.0 = self.0.checked_sub(region.length.unwrap_or(0)).ok_or_else(|| {
            Error::in_file(
                name,
                format!(
                    "unpacks to more than the limit, which is {MAX_GROWTH} times its size, from {} MiB to {} GiB: unpack it yourself",
                    UNPACKED_BYTES.0 >> 20,
                    UNPACKED_BYTES.1 >> 30
                ),
            )
        })?;
        Ok(region)
    }
}

/// What a gzip or xz file holds, named as `gunzip` would name it.
pub fn decompressed(packed: &Region, head: &[u8]) -> Result<Option<Region>> {
    let source = io::BufReader::new(packed.clone());
    let source: Box<dyn Read> = match head {
        [0x1f, 0x8b, 8, 0..32, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(source)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new_mem_limit(
            source, true, MAX_XZ_KIB,
        )),
        _ => return Ok(None),
    };
    let mut region = Budget::of(packed).unpack(&packed.name, source)?;
    if matches!(super::region::ending(&packed.name).as_str(), "gz" | "xz") {
        region.name.set_extension("");
    }
    Ok(Some(region))
}

pub enum Folder {
    Disk,
    Archive(BTreeMap<PathBuf, Region>),
}

impl Folder {
    pub fn tar(whole: &Region) -> Result<Self> {
        let damaged = |cause: io::Error| {
            let cause: String = cause.to_string().escape_debug().take(100).collect();
            let advice = "unpack it and pass the .sigmf-meta file";
            Error::in_file(
                &whole.name,
                format!("is not a whole tar archive ({cause}): {advice}"),
            )
        };
        let mut archive = tar::Archive::new(whole.cursor());
        let mut members = BTreeMap::new();
        let mut end = 0;
        for entry in archive.entries_with_seek().map_err(damaged)? {
            let entry = entry.map_err(damaged)?;
            end = (entry.raw_file_position() + entry.size()).next_multiple_of(TAR_BLOCK_BYTES);
            if entry.header().entry_type().is_file() {
                let member = whole.part(entry.raw_file_position(), entry.size());
                add(&mut members, whole, &entry.path().map_err(damaged)?, member)?;
            }
        }
        // Zeros fill up the last record, and another archive may follow them.
        let rest = whole.part(end, u64::MAX).head(MAX_TAR_PADDING_BYTES)?;
        if rest.chunks(TAR_BLOCK_BYTES as usize).any(is_tar) {
            return Err(Error::in_file(&whole.name, JOINED_ARCHIVES));
        }
        Ok(Self::Archive(members))
    }

    pub fn zip(whole: &Region) -> Result<Self> {
        let damaged =
            |cause| Error::in_file(&whole.name, format!("is not a whole zip archive ({cause})"));
        let mut archive = zip::ZipArchive::new(whole.cursor()).map_err(damaged)?;
        if archive.offset() > 0 {
            return Err(Error::in_file(&whole.name, JOINED_ARCHIVES));
        }
        let mut members = BTreeMap::new();
        let mut budget = Budget::of(whole);
        for index in 0..archive.len() {
            let entry = archive.by_index(index).map_err(damaged)?;
            let name = PathBuf::from(String::from_utf8_lossy(entry.name_raw()).as_ref());
            let member = match entry.data_start() {
                _ if entry.is_dir() => continue,
                Some(start) if entry.compression() == zip::CompressionMethod::Stored => {
                    whole.part(start, entry.size())
                }
                _ => budget.unpack(&whole.name, entry)?,
            };
            add(&mut members, whole, &name, member)?;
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
                .ok_or("is missing from the archive")
                .in_file(path),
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

fn add(
    members: &mut BTreeMap<PathBuf, Region>,
    whole: &Region,
    name: &Path,
    mut member: Region,
) -> Result<()> {
    if members.len() == MAX_MEMBERS {
        return Err(Error::in_file(
            &whole.name,
            format!("holds more than the limit of {MAX_MEMBERS} files"),
        ));
    }
    // macOS adds a shadow of each file.
    if !name
        .file_name()
        .is_some_and(|name| name.to_string_lossy().starts_with("._"))
    {
        member.name = whole.name.join(plain(name));
        members.insert(plain(name), member);
    }
    Ok(())
}

fn plain(path: &Path) -> PathBuf {
    path.components()
        .filter(|component| matches!(component, Component::Normal(_)))
        .collect()
}
