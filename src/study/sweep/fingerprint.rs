//! Tells whether a journal belongs to a sweep: a hash of all that decides the results, but for the release.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::description::{Description, Point};
use crate::dsp::random::stable_hash;
use crate::io::config::{Layer, layer_of, unlike};
use crate::{Air, InterfererSource, Settings};

/// Only what differs from the defaults enters, so that a setting which a later release adds changes nothing.
/// The files enter by what they hold, wherever they lie.
pub fn current(description: &Description, points: &[Point]) -> u64 {
    with_paths(description, points, |_| [None, None])
}

/// Version 2 of the journal hashed the paths of centroids and weights too.
pub fn of_version_2(description: &Description, points: &[Point]) -> u64 {
    with_paths(description, points, |point| point.written_paths.clone())
}

fn settings_with(point: &Point, [centroids, weights]: [Option<PathBuf>; 2]) -> Settings {
    let mut settings = point.settings.clone();
    settings.centroids = centroids;
    settings.weights = weights;
    settings
}

fn with_paths(
    description: &Description,
    points: &[Point],
    paths: impl Fn(&Point) -> [Option<PathBuf>; 2],
) -> u64 {
    let point = |point: &Point| {
        let centroids = point
            .settings
            .held_centroids
            .as_ref()
            .map(|centroids| centroids.points());
        json!([
            changes(&settings_with(point, paths(point))),
            centroids,
            point.extras,
            point.trials,
            weights(point)
        ])
    };
    let Description {
        seed,
        mode,
        measure,
        ..
    } = description;
    hash_of(
        &json!([
            seed,
            mode,
            measure,
            points.iter().map(point).collect::<Vec<_>>()
        ])
        .to_string(),
    )
}

fn changes(settings: &Settings) -> Layer {
    let mut layer = unlike(layer_of(settings), &layer_of(&Settings::default()));
    let mut air = unlike(layer_of(&settings.air), &layer_of(&Air::default()));
    // What the files hold decides the results, and where they lie does not.
    let loaded = &settings.air.loaded;
    if let Some(channels) = &loaded.channels {
        air.insert("channels".into(), channels.digest.into());
    }
    for (index, waveform) in loaded.waveforms.iter().enumerate() {
        if let InterfererSource::Capture(_) = settings.air.interferers[index].source {
            air["interferers"][index]["source"] = waveform.digest.into();
        }
    }
    air.sort_keys();
    layer.insert("air".into(), Value::Object(air));
    layer.sort_keys();
    layer
}

fn weights(point: &Point) -> u64 {
    stable_hash(
        point
            .settings
            .weights
            .iter()
            .flat_map(std::fs::read)
            .flatten()
            .map(u64::from),
    )
}

fn hash_of(text: &str) -> u64 {
    stable_hash(text.bytes().map(u64::from))
}

/// The names of the fields that version 1 hashed, and their text as Rust's `Debug` wrote it then.
macro_rules! fields {
    ($value:expr; $($field:ident)+) => {
        ([$(stringify!($field)),+], [$(format!("{}: {:?}", stringify!($field), $value.$field)),+].join(", "))
    };
}

/// As version 1 of the journal has it. `None` if a point uses a setting that did not exist then.
pub fn of_version_1(description: &Description, points: &[Point]) -> Option<u64> {
    let point = |point: &Point| {
        let Point { extras, trials, .. } = point;
        let settings = &settings_with(point, point.written_paths.clone());
        let (keys, own) = fields!(settings; version devices preamble_length levels dimension range training_symbols codewords
            weighted centroids sample_rate seed receiver estimator ista_iterations ista_rho lista_layers weights histogram rounds
            antennas snr_db senders distribution);
        let (air_keys, air) = fields!(settings.air; rician_k paths hold_rounds power_spread_db timing_error_samples
            residual_offset_hz oscillator_ppm carrier_hz beacon_snr_db phase_noise_hz doppler_hz antenna_correlation
            antenna_gain_db antenna_phase_degrees dc_offset_db iq_image_db clipping_db dead_antennas dropout_chance cutoff_chance
            interference_chance interference_db interference_samples snr_steps);
        let (_, own_extras) = fields!(extras; link estimation_error_db simplex);
        let is_old = changes(settings)
            .iter()
            .all(|(key, value)| match value.as_object() {
                Some(air) => air.keys().all(|key| air_keys.contains(&key.as_str())),
                None => keys.contains(&key.as_str()),
            });
        let centroids = settings
            .held_centroids
            .as_deref()
            .map_or("None".into(), |own| {
                format!(
                    "Some(Centroids {{ points: {:?}, fingerprint: {} }})",
                    own.points(),
                    own.fingerprint()
                )
            });
        let weights = weights(point);
        is_old.then(|| {
            format!(
                "Settings {{ {own}, air: Air {{ {air} }}, held_centroids: {centroids} }}Extras {{ {own_extras} }}{trials}{weights}"
            )
        })
    };
    let Description {
        seed,
        mode,
        measure,
        ..
    } = description;
    let points = points.iter().map(point).collect::<Option<String>>()?;
    Some(hash_of(&format!("0.1.0{seed}{mode:?}{measure:?}{points}")))
}
