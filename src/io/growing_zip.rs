//! A zip archive that is whole on disk after every batch of members (PKWARE's APPNOTE 6.3, stored, ZIP64).
//!
//! The central directory is kept some way past the members. New members go into the gap, where no reader
//! looks, and then one write adds them to the directory. The `zip` crate writes its directory only at the end.

use std::io::{self, Seek, SeekFrom, Write};

use super::output::OutputFile;

/// A size or an offset that stands in the ZIP64 field instead.
const IN_ZIP64: u64 = 0xffff_ffff;
const ZIP64_VERSION: u64 = 45;
/// 1 January 1980, so that equal runs give equal files.
const DATE: u64 = 0x21;

pub struct GrowingZip {
    file: OutputFile,
    members_end: u64,
    directory: Vec<u8>,
    directory_start: u64,
    members: u64,
}

/// Each number with its length in bytes.
fn record(fields: &[(u64, usize)]) -> Vec<u8> {
    let bytes = |&(value, length): &(u64, usize)| value.to_le_bytes().into_iter().take(length);
    fields.iter().flat_map(bytes).collect()
}

impl GrowingZip {
    pub fn new(file: OutputFile) -> io::Result<Self> {
        let zip = Self {
            file,
            members_end: 0,
            directory: Vec::new(),
            directory_start: 0,
            members: 0,
        };
        zip.write_directory_from(0)?;
        Ok(zip)
    }

    /// After an error the archive holds the earlier batches.
    pub fn add(&mut self, members: &[(String, Vec<u8>)]) -> io::Result<()> {
        let mut stored = Vec::new();
        let mut entries = Vec::new();
        for (name, contents) in members {
            let offset = self.members_end + stored.len() as u64;
            let size = contents.len() as u64;
            let mut crc = flate2::Crc::new();
            crc.update(contents);
            let description = record(&[
                (ZIP64_VERSION, 2),
                (0, 6),
                (DATE, 2),
                (crc.sum().into(), 4),
                (IN_ZIP64, 4),
                (IN_ZIP64, 4),
                (name.len() as u64, 2),
            ]);
            stored.extend(b"PK\x03\x04".iter().chain(&description));
            stored.extend(record(&[(20, 2)]).iter().chain(name.as_bytes()));
            stored.extend(record(&[(1, 2), (16, 2), (size, 8), (size, 8)]));
            stored.extend(contents);
            entries.extend(b"PK\x01\x02");
            entries.extend(record(&[(ZIP64_VERSION, 2)]).iter().chain(&description));
            entries.extend(
                record(&[(28, 2), (0, 6), (0, 4), (IN_ZIP64, 4)])
                    .iter()
                    .chain(name.as_bytes()),
            );
            entries.extend(record(&[
                (1, 2),
                (24, 2),
                (size, 8),
                (size, 8),
                (offset, 8),
            ]));
        }
        let members_end = self.members_end + stored.len() as u64;
        if members_end > self.directory_start {
            // Past the old one, which serves until the new one is there.
            let start = (2 * members_end).max(self.file.metadata()?.len());
            self.change_directory(0, |zip| zip.directory_start = start)?;
        }
        self.write_at(self.members_end, &stored)?;
        self.change_directory(self.directory.len(), |zip| {
            zip.directory.extend(entries);
            zip.members += members.len() as u64;
        })?;
        self.members_end = members_end;
        Ok(())
    }

    /// Closes the gap.
    pub fn finish(mut self) -> io::Result<()> {
        // A gap that is shorter than the directory stays, since the move would write over the only copy.
        if self.members_end + self.file.metadata()?.len() <= 2 * self.directory_start {
            let start = self.members_end;
            self.change_directory(0, |zip| zip.directory_start = start)?;
        }
        Ok(())
    }

    /// Writes it from its byte `first` on, and takes the change back if the disk is full.
    fn change_directory(&mut self, first: usize, change: impl FnOnce(&mut Self)) -> io::Result<()> {
        let start = self.directory_start;
        let length = self.directory.len();
        let members = self.members;
        change(self);
        self.write_directory_from(first).inspect_err(|_| {
            self.directory_start = start;
            self.directory.truncate(length);
            self.members = members;
            let _ = self.write_directory_from(length);
        })
    }

    fn write_directory_from(&self, first: usize) -> io::Result<()> {
        let size = self.directory.len() as u64;
        let end = self.directory_start + size;
        let bytes = [
            &self.directory[first..],
            b"PK\x06\x06",
            &record(&[(44, 8), (ZIP64_VERSION, 2), (ZIP64_VERSION, 2), (0, 8)]),
            &record(&[
                (self.members, 8),
                (self.members, 8),
                (size, 8),
                (self.directory_start, 8),
            ]),
            b"PK\x06\x07",
            &record(&[(0, 4), (end, 8), (1, 4)]),
            b"PK\x05\x06",
            &record(&[
                (0, 4),
                (0xffff, 2),
                (0xffff, 2),
                (IN_ZIP64, 4),
                (IN_ZIP64, 4),
                (0, 2),
            ]),
        ]
        .concat();
        let start = self.directory_start + first as u64;
        self.write_at(start, &bytes)?;
        let end = start + bytes.len() as u64;
        if self.file.metadata()?.len() > end {
            self.file.set_len(end)?;
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut file = &*self.file;
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::Overwrite;
    use crate::io::output;

    #[test]
    fn the_archive_opens_after_every_batch_and_has_no_gap_at_the_end() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("growing.zip");
        let member = |number: usize| (format!("m{number}"), vec![number as u8; 700 * (number % 5)]);
        let check = |count: usize| {
            let mut archive = zip::ZipArchive::new(std::fs::File::open(&path).unwrap()).unwrap();
            assert_eq!(archive.len(), count);
            for (name, contents) in (0..count).map(member) {
                let mut read = Vec::new();
                archive
                    .by_name(&name)
                    .unwrap()
                    .read_to_end(&mut read)
                    .unwrap();
                assert_eq!(read, contents);
            }
        };
        let mut zip = GrowingZip::new(output::create(&path, Overwrite::Never).unwrap()).unwrap();
        for batch in 0..20 {
            zip.add(&[member(2 * batch), member(2 * batch + 1)])
                .unwrap();
            check(2 * batch + 2);
        }
        zip.finish().unwrap();
        check(40);
        assert!(path.metadata().unwrap().len() < 40 * (1400 + 140));
    }
}
