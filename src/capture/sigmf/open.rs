//! Opens SigMF recordings, collections and archives.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;
use sha2::{Digest, Sha512};

use super::folder::ending;
use super::folder::{Folder, Region};
use super::metadata::{CaptureSegment, Metadata};
use super::options::CaptureOptions;
use super::track::{Part, Segment, Track};
use crate::error::{InFile, check_range};
use crate::files::text;
use crate::scheme::format::ANTENNAS;
use crate::{Error, Result};

pub const META: &str = ".sigmf-meta";
pub const DATA: &str = ".sigmf-data";
const COLLECTION: &str = ".sigmf-collection";
const ARCHIVE: &str = ".sigmf";
const MOST_METADATA_BYTES: u64 = 64 << 20;

/// `path` without a SigMF ending, if it has one.
pub fn base_name(path: &Path) -> PathBuf {
    if ending(path).starts_with("sigmf") {
        path.with_extension("")
    } else {
        path.into()
    }
}

pub fn with_suffix(base: &Path, suffix: &str) -> PathBuf {
    [base.as_os_str(), OsStr::new(suffix)]
        .join(OsStr::new(""))
        .into()
}

/// `None` if `path` is not SigMF.
pub fn open(path: &Path, options: &CaptureOptions) -> Result<Option<Vec<Part>>> {
    let base = base_name(path);
    let by_base_name = || {
        [META, COLLECTION, ARCHIVE]
            .into_iter()
            .find(|suffix| !path.is_file() && with_suffix(path, suffix).is_file())
    };
    let kind = match ending(path).as_str() {
        "sigmf-data" if options.format.is_some() && !with_suffix(&base, META).exists() => {
            return Ok(None);
        }
        "sigmf-meta" | "sigmf-data" => META,
        "sigmf-collection" => COLLECTION,
        "sigmf" if path.is_file() || !with_suffix(&base, META).is_file() => ARCHIVE,
        "sigmf" => META,
        "gz" | "xz" | "zip" => return Err(Error::in_file(path, "is compressed: unpack it first")),
        _ => match by_base_name() {
            Some(kind) => kind,
            None => return Ok(None),
        },
    };
    let path = with_suffix(&base, kind);
    let folder = if kind == ARCHIVE {
        Folder::archive(&path)?
    } else {
        Folder::Disk
    };
    let recordings = match (kind, &folder.members_ending(COLLECTION)[..]) {
        (META, _) => vec![path.clone()],
        (COLLECTION, _) => streams(&folder, &path)?,
        (_, [collection, ..]) => streams(&folder, collection)?,
        _ => match folder.members_ending(META) {
            only if only.len() == 1 => only,
            several => {
                let cause = format!(
                    "holds {} recordings and no collection: unpack it and pass one, or one per antenna",
                    several.len()
                );
                return Err(Error::in_file(&path, cause));
            }
        },
    };
    recordings
        .iter()
        .map(|meta| open_recording(&folder, meta, options))
        .collect::<Result<_>>()
        .map(Some)
}

fn read_json<T: DeserializeOwned>(region: Region) -> Result<T> {
    let name = region.name.clone();
    let text = text::decode(
        &text::bytes_limited(region.length, region, MOST_METADATA_BYTES).in_file(&name)?,
    );
    serde_json::from_str(&text)
        .map_err(|cause| Error::in_file(&name, format!("is not valid SigMF metadata: {cause}")))
}

/// The metadata files that a collection lists, in order.
fn streams(folder: &Folder, path: &Path) -> Result<Vec<PathBuf>> {
    let collection: Value = read_json(folder.open(path)?)?;
    let streams = collection["collection"]["core:streams"]
        .as_array()
        .filter(|streams| ANTENNAS.contains(&streams.len()));
    let streams = streams.ok_or_else(|| {
        Error::in_file(
            path,
            format!(
                "core:streams must list from 1 to {} recordings",
                ANTENNAS.end()
            ),
        )
    })?;
    let locate = |stream: &Value| {
        let name = stream["name"]
            .as_str()
            .or(stream[0].as_str())
            .ok_or_else(|| Error::in_file(path, "a stream has no name"))?;
        let (base, parent) = (
            base_name(Path::new(name)),
            path.parent().unwrap_or(Path::new("")),
        );
        let file = with_suffix(&base, META);
        // Archives often keep each recording in a folder of its own name.
        let nested = parent.join(&base).join(&file);
        Ok(if folder.holds(&nested) {
            nested
        } else {
            parent.join(file)
        })
    };
    streams.iter().map(locate).collect()
}

fn open_recording(folder: &Folder, meta_path: &Path, options: &CaptureOptions) -> Result<Part> {
    let metadata: Metadata = read_json(folder.open(meta_path)?)?;
    let global = &metadata.global;
    let datatype: super::datatype::Datatype = options
        .format
        .as_ref()
        .unwrap_or(&global.datatype)
        .parse()
        .map_err(|cause| Error::in_file(meta_path, format!("core:datatype: {cause}")))?;
    let channels = global.channels.unwrap_or(1) as usize;
    check_range("core:num_channels", channels, ANTENNAS).in_file(meta_path)?;
    global
        .sample_rate
        .map_or(Ok(()), |rate| {
            check_range("core:sample_rate", rate, 1.0..=1e12)
        })
        .in_file(meta_path)?;
    check_extensions(&global.extensions).in_file(meta_path)?;
    let data_path = match &global.dataset {
        Some(name) if Path::new(name).file_name() == Some(OsStr::new(name)) => {
            meta_path.with_file_name(name)
        }
        Some(name) => {
            return Err(Error::in_file(
                meta_path,
                format!("core:dataset is {name:?}, but must be a file name without folders"),
            ));
        }
        None => with_suffix(&base_name(meta_path), DATA),
    };
    if !folder.holds(&data_path) {
        let why = if global.metadata_only == Some(true) {
            ", as core:metadata_only says"
        } else {
            ""
        };
        return Err(Error::in_file(
            &data_path,
            format!(
                "the data file is missing{why}: put it beside {}",
                meta_path.display()
            ),
        ));
    }
    let data = folder.open(&data_path)?;
    if data.length.is_none() {
        return Err(Error::in_file(
            &data_path,
            "is not a regular file: read a pipe as raw IQ, with --format",
        ));
    }
    if let (Some(expected), false) = (&global.sha512, options.skip_checksum) {
        verify(data.clone(), expected)?;
    }
    let segments =
        segments(&metadata, &data, (channels * datatype.bytes()) as u64).in_file(meta_path)?;
    Ok(Part {
        rate_hz: global.sample_rate,
        metadata: Some(metadata),
        ..Part::of(vec![Track::new(segments, datatype, channels)])
    })
}

fn check_extensions(extensions: &Value) -> std::result::Result<(), String> {
    for extension in extensions.as_array().into_iter().flatten() {
        let (name, version) = (
            extension["name"].as_str().unwrap_or(""),
            extension["version"].as_str().unwrap_or(""),
        );
        if name == "aircomp" && !version.starts_with("1.") {
            return Err(format!(
                "was written by a newer aircomp (extension version {version:?}): upgrade"
            ));
        }
        if name != "aircomp" && extension["optional"] == false {
            tracing::warn!(
                "the recording calls its extension {name:?} required; it is unknown here, and the samples are read as they are"
            );
        }
    }
    Ok(())
}

fn verify(mut data: Region, expected: &str) -> Result<()> {
    let (mut hasher, mut buffer) = (Sha512::new(), vec![0; 1 << 18]);
    while let count @ 1.. = data.fill(&mut buffer, 1)? {
        hasher.update(&buffer[..count]);
    }
    if hasher
        .finalize()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect::<String>()
        .eq_ignore_ascii_case(expected)
    {
        return Ok(());
    }
    Err(Error::in_file(
        &data.name,
        "does not match its core:sha512 checksum: it was cut short or changed; --skip-checksum reads it anyway",
    ))
}

fn segments(
    metadata: &Metadata,
    data: &Region,
    stride: u64,
) -> std::result::Result<VecDeque<Segment>, String> {
    let (global, mut captures) = (&metadata.global, metadata.captures.clone());
    let first_start = captures
        .first()
        .and_then(|capture| capture.sample_start)
        .unwrap_or(0);
    // The specification counts from core:offset in one place and from the file's start in another.
    let offset = global
        .offset
        .filter(|&offset| offset <= first_start)
        .unwrap_or(0);
    if captures.is_empty() || first_start > offset {
        let header_bytes = captures
            .first_mut()
            .and_then(|first| first.header_bytes.take());
        captures.insert(
            0,
            CaptureSegment {
                sample_start: Some(offset),
                header_bytes,
                ..CaptureSegment::default()
            },
        );
    }
    let mut rest = data.part(
        0,
        data.length
            .unwrap_or(0)
            .saturating_sub(global.trailing_bytes.unwrap_or(0)),
    );
    let (mut segments, mut shift) = (VecDeque::new(), 0);
    for (index, capture) in captures.iter().enumerate() {
        let start = capture.sample_start.unwrap_or(0);
        let count = captures.get(index + 1).map_or(Some(u64::MAX), |next| {
            next.sample_start.unwrap_or(0).checked_sub(start)
        });
        let bytes = count
            .ok_or("captures must be in the order of their core:sample_start")?
            .saturating_mul(stride);
        let unrecorded = index
            .checked_sub(1)
            .and_then(|before| samples_skipped(&captures[before], capture, global.sample_rate?));
        shift = capture
            .global_index
            .map_or(shift + unrecorded.unwrap_or(0), |position| {
                position as i64 - start as i64
            })
            .clamp(-(1 << 60), 1 << 60);
        rest = rest.part(capture.header_bytes.unwrap_or(0), u64::MAX);
        segments.push_back(Segment {
            position: start as i64 + shift,
            region: rest.part(0, bytes),
            gap_reason: capture.gap_reason.clone(),
        });
        rest = rest.part(bytes, u64::MAX);
    }
    Ok(segments)
}

/// A gap that only the segments' clock times reveal. Those are coarse, so a small one is not believed.
fn samples_skipped(before: &CaptureSegment, after: &CaptureSegment, rate_hz: f64) -> Option<i64> {
    let (early, late) = (before.datetime.as_ref()?, after.datetime.as_ref()?);
    let elapsed = humantime::parse_rfc3339_weak(late)
        .ok()?
        .duration_since(humantime::parse_rfc3339_weak(early).ok()?)
        .ok()?;
    let recorded_seconds = after.sample_start?.checked_sub(before.sample_start?)? as f64 / rate_hz;
    let resolution_seconds = if early.contains('.') || late.contains('.') {
        0.01
    } else {
        1.0
    };
    let skipped_seconds = elapsed.as_secs_f64() - recorded_seconds;
    (skipped_seconds > resolution_seconds + 1e-3 * recorded_seconds)
        .then_some((skipped_seconds * rate_hz).min(1e15) as i64)
}
