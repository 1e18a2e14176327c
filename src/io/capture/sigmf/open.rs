//! Opens SigMF recordings, collections and archives.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde_json::Value;
use sha2::{Digest, Sha512};

use super::{lenient, segments};
use crate::error::{InFile, check_range};
use crate::io::capture::archive::{Folder, decompressed};
use crate::io::capture::datatype::Datatype;
use crate::io::capture::forms::raw;
use crate::io::capture::options::CaptureOptions;
use crate::io::capture::part::Part;
use crate::io::capture::region::{Region, ending};
use crate::io::capture::track::Track;
use crate::io::text;
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::wording::{FORMAT, SKIP_CHECKSUM};
use crate::{Error, Result};

pub const META: &str = ".sigmf-meta";
pub const DATA: &str = ".sigmf-data";
const COLLECTION: &str = ".sigmf-collection";
const ARCHIVES: [&str; 4] = [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"];
const MAX_METADATA_BYTES: u64 = 64 << 20;
const MAX_FLAWS_TOLD: usize = 8;
/// Those that the specification ships. None changes how the samples are stored.
const HARMLESS_EXTENSIONS: [&str; 8] = [
    "core",
    "adsb",
    "antenna",
    "capture_details",
    "signal",
    "spatial",
    "traceability",
    "wifi",
];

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

/// The file to open for `path`, which may be a recording's data file or its base name.
pub fn main_file(path: &Path, options: &CaptureOptions) -> PathBuf {
    let base = base_name(path);
    let own_ending = ending(path);
    let meta = with_suffix(&base, META);
    if own_ending == "sigmf-data" && (meta.exists() || options.format.is_none()) {
        return meta;
    }
    let may_be_a_base = !path.is_file() && (base == path || own_ending == "sigmf");
    let mut beside = [META, COLLECTION]
        .into_iter()
        .chain(ARCHIVES)
        .map(|suffix| with_suffix(&base, suffix));
    beside
        .find(|beside| may_be_a_base && beside.is_file())
        .unwrap_or_else(|| path.into())
}

/// Whether a file is metadata or a collection. Their own endings stand, so that a damaged one is called so.
pub fn is_description(path: &Path, head: &[u8]) -> bool {
    let text = text::decode(head);
    let is_json = text
        .trim_start()
        .strip_prefix('{')
        .is_some_and(|rest| rest.trim_start().starts_with('"'));
    matches!(ending(path).as_str(), "sigmf-meta" | "sigmf-collection")
        || (is_json
            && ["core:", "\"global\"", "\"annotations\"", "\"_metadata\""]
                .iter()
                .any(|word| text.contains(word)))
}

/// `sources` is how many paths make up the array.
pub fn open_archive(
    path: &Path,
    folder: &Folder,
    options: &CaptureOptions,
    sources: usize,
) -> Result<Vec<Part>> {
    match (
        &folder.members_ending(COLLECTION)[..],
        &folder.members_ending(META)[..],
    ) {
        ([only, ..], _) | ([], [only]) => open(folder, only, folder.open(only)?, options, sources),
        (_, several) => Err(Error::in_file(
            path,
            format!(
                "holds {} recordings and no collection: unpack it and pass one, or one per antenna",
                several.len()
            ),
        )),
    }
}

/// `file` is the metadata or the collection at `path` in `folder`.
pub fn open(
    folder: &Folder,
    path: &Path,
    file: Region,
    options: &CaptureOptions,
    sources: usize,
) -> Result<Vec<Part>> {
    let text = read_text(file)?;
    let is_collection = ending(path) == "sigmf-collection"
        || (ending(path) != "sigmf-meta" && text.contains("\"core:streams\""));
    if !is_collection {
        return Ok(vec![open_recording(folder, path, &text, options, sources)?]);
    }
    let streams = tolerating(path, |flaws| streams(folder, path, &text, flaws))?;
    let open_stream = |(meta_path, hash): &(PathBuf, Option<String>)| {
        let meta = folder.open(meta_path)?;
        if let Some(hash) = hash.as_ref().filter(|_| !options.skip_checksum) {
            verify(meta.clone(), hash, "its hash in the collection")?;
        }
        open_recording(
            folder,
            meta_path,
            &read_text(meta)?,
            options,
            sources * streams.len(),
        )
    };
    streams.iter().map(open_stream).collect()
}

fn read_text(file: Region) -> Result<String> {
    let name = file.name.clone();
    Ok(text::decode(
        &text::bytes_limited(file.length, file, MAX_METADATA_BYTES).in_file(&name)?,
    ))
}

/// Warns of the flaws that `read` finds.
fn tolerating<T>(
    path: &Path,
    read: impl FnOnce(&mut Vec<String>) -> std::result::Result<T, String>,
) -> Result<T> {
    let mut flaws = Vec::new();
    let value = read(&mut flaws).in_file(path)?;
    flaws.sort();
    flaws.dedup();
    for flaw in flaws.iter().take(MAX_FLAWS_TOLD) {
        tracing::warn!("{} {flaw}", path.display());
    }
    Ok(value)
}

fn is_sha512(text: &str) -> bool {
    text.len() == 128 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The metadata files that a collection lists, in order, each with its hash.
fn streams(
    folder: &Folder,
    path: &Path,
    text: &str,
    flaws: &mut Vec<String>,
) -> std::result::Result<Vec<(PathBuf, Option<String>)>, String> {
    let collection: Value = lenient::json(text, flaws)?;
    let misplaced = || {
        flaws.push("has core:streams outside its collection object".into());
        collection["core:streams"].as_array()
    };
    let streams = collection["collection"]["core:streams"]
        .as_array()
        .or_else(misplaced)
        .filter(|streams| ALLOWED_ANTENNAS.contains(&streams.len()))
        .ok_or_else(|| {
            format!(
                "core:streams must list from 1 to {} recordings",
                ALLOWED_ANTENNAS.end()
            )
        })?;
    let locate = |stream: &Value| {
        let field = |key: &str, index: usize| stream[key].as_str().or(stream[index].as_str());
        let name = field("name", 0)
            .or(stream.as_str())
            .ok_or("a stream has no name")?;
        let hash = field("hash", 1)
            .filter(|hash| is_sha512(hash))
            .map(str::to_owned);
        flaws.extend(
            hash.is_none()
                .then(|| "lists a recording without its SHA-512 hash".into()),
        );
        let base = base_name(Path::new(name));
        let parent = path.parent().unwrap_or(Path::new(""));
        let file = with_suffix(&base, META);
        // Archives often keep each recording in a folder of its own name.
        let nested = parent.join(&base).join(&file);
        Ok((
            if folder.holds(&nested) {
                nested
            } else {
                parent.join(file)
            },
            hash,
        ))
    };
    streams.iter().map(locate).collect()
}

fn open_recording(
    folder: &Folder,
    meta_path: &Path,
    text: &str,
    options: &CaptureOptions,
    sources: usize,
) -> Result<Part> {
    let metadata = tolerating(meta_path, |flaws| {
        let mut metadata = lenient::metadata(text, flaws)?;
        let odd_checksum = metadata.global.sha512.take_if(|hash| !is_sha512(hash));
        flaws.extend(odd_checksum.map(|_| "has a core:sha512 that is no such checksum".into()));
        if metadata
            .captures
            .iter()
            .any(|capture| capture.datetime.is_some() && segments::time(capture).is_none())
        {
            flaws.push("has a core:datetime that is not an RFC 3339 time".into());
        }
        check_extensions(&metadata.global.extensions).map(|()| metadata)
    })?;
    let global = &metadata.global;
    let datatype: Datatype = match options.datatype()? {
        Some(datatype) => datatype,
        None => global
            .datatype
            .parse()
            .map_err(|cause| Error::in_file(meta_path, format!("core:datatype: {cause}")))?,
    };
    let channels = global
        .channels
        .map(|channels| channels as usize)
        .or(options.stated_channels(sources))
        .unwrap_or(1);
    check_range("core:num_channels", channels, ALLOWED_ANTENNAS).in_file(meta_path)?;
    let data = data_file(
        folder,
        meta_path,
        global.dataset.as_deref(),
        global.metadata_only == Some(true),
    )?;
    if let Some(expected) = global.sha512.as_ref().filter(|_| !options.skip_checksum) {
        verify(data.clone(), expected, "its core:sha512 checksum")?;
    }
    let track = Track::new(
        segments::of(&metadata, &data, (channels * datatype.bytes()) as u64),
        datatype,
        channels,
    );
    let first = metadata.captures.first();
    let position = track.span().start;
    let is_counted = first.is_some_and(|first| first.global_index.is_some());
    let tracks = if options.planar {
        raw::planes(&data, datatype, channels)?
    } else {
        vec![track]
    };
    Ok(Part {
        first_index: if is_counted {
            Some(position)
        } else {
            global.offset.map(|offset| offset as i64)
        },
        first_time: first.and_then(segments::time),
        metadata: Some(metadata.clone()),
        is_bare: true,
        ..Part::new(meta_path, tracks, global.sample_rate)
    })
}

fn data_file(
    folder: &Folder,
    meta_path: &Path,
    dataset: Option<&str>,
    is_metadata_only: bool,
) -> Result<Region> {
    let conforming = match ending(meta_path).as_str() {
        "sigmf-meta" => with_suffix(&base_name(meta_path), DATA),
        // Such as the .json or .txt that a browser adds.
        _ => with_suffix(&base_name(&meta_path.with_extension("")), DATA),
    };
    let path = match dataset.filter(|name| !name.is_empty()) {
        Some(name) if Path::new(name).file_name() == Some(OsStr::new(name)) => {
            meta_path.with_file_name(name)
        }
        Some(name) => {
            let cause =
                format!("core:dataset is {name:?}, but must be a file name without folders");
            return Err(Error::in_file(meta_path, cause));
        }
        None => conforming,
    };
    let mut packed = ["gz", "xz"]
        .into_iter()
        .map(|ending| path.with_added_extension(ending));
    if let Some(packed) = packed.find(|packed| !folder.holds(&path) && folder.holds(packed)) {
        let file = folder.open(&packed)?;
        return decompressed(&file, &file.head(8)?)?
            .ok_or("is not compressed as its name says")
            .in_file(&packed);
    }
    if !folder.holds(&path) {
        let why = if is_metadata_only {
            ", as core:metadata_only says"
        } else {
            ""
        };
        let cause = format!(
            "the data file is missing{why}: put it beside {}",
            meta_path.display()
        );
        return Err(Error::in_file(&path, cause));
    }
    Some(folder.open(&path)?)
        .filter(|data| data.length.is_some())
        .ok_or_else(|| format!("is not a regular file: read a pipe as raw IQ, with {FORMAT}"))
        .in_file(&path)
}

fn check_extensions(extensions: &Value) -> std::result::Result<(), String> {
    for extension in extensions.as_array().into_iter().flatten() {
        let [name, version] = ["name", "version"].map(|key| extension[key].as_str().unwrap_or(""));
        if name == "aircomp" && !version.starts_with("1.") {
            return Err(format!(
                "was written by a newer aircomp (extension version {version:?}): upgrade"
            ));
        }
        if name != "aircomp"
            && extension["optional"] == false
            && !HARMLESS_EXTENSIONS.contains(&name)
        {
            return Err(format!(
                "requires the extension {name:?}, which is unknown here and may change what the samples mean: \
                 if it does not, set its \"optional\" to true"
            ));
        }
    }
    Ok(())
}

fn verify(mut file: Region, expected: &str, what: &str) -> Result<()> {
    let mut hasher = Sha512::new();
    let mut buffer = vec![0; 1 << 18];
    while let count @ 1.. = file.fill(&mut buffer, 1)? {
        hasher.update(&buffer[..count]);
    }
    let found: String = hasher
        .finalize()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    if found.eq_ignore_ascii_case(expected) {
        return Ok(());
    }
    let cause = format!(
        "does not match {what}: it was cut short or changed; {SKIP_CHECKSUM} reads it anyway"
    );
    Err(Error::in_file(&file.name, cause))
}
