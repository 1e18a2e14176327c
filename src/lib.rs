//! Over-the-air computation. Many devices transmit at once, and a server with a few antennas reads
//! the mean and the histogram of their values from the superposed signal.
//!
//! - [`Simulation`] runs devices, simulated air and server, with your values or random ones.
//! - [`ModelAverager`] averages whole models over simulated air, and sends the result back.
//! - [`Replay`] decodes a recording, and [`transmit_to_file`] writes one device's uplink.
//! - `live`, with the feature `soapy`, runs the server and a device on radios.
//! - [`blocks`] has a FutureSDR block for each stage, and [`add_receiver`] adds the whole receiver to your flowgraph.
//! - [`stages`] has the paper's steps and the whole receiver on arrays. [`Settings::use_detector`] and
//!   [`Settings::use_receiver`] run your own.
//!
//! All take [`Settings`], and results come as [`Round`]s. Check each round's [`Status`].
//!
//! Warnings go to [`tracing`]. Install a subscriber before the first run if you want them: that run
//! otherwise installs a silent one, and turns off FutureSDR's control port, for the whole process.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod air;
mod choices;
mod cli;
mod dsp;
mod error;
mod flowgraph;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
mod io;
mod learning;
mod printable;
mod progress;
#[cfg(feature = "soapy")]
mod radio;
mod receiver;
mod settings;
mod study;
mod units;
mod waveform;
mod wording;

pub use air::description::{Air, BurstKind};
pub use air::interferer::setting::{Interferer, InterfererSource};
pub use air::outside::channels::Channels;
pub use air::values::Distribution;
#[doc(hidden)]
pub use cli::{binding, main as run_command_line};
pub use error::{Error, ErrorKind, Result};
pub use flowgraph::average::ModelAverager;
pub use flowgraph::chain::offline_device::{transmit_to_file, transmit_to_samples};
#[cfg(feature = "soapy")]
pub use flowgraph::live;
pub use flowgraph::receive::add_receiver;
pub use flowgraph::replay::Replay;
pub use flowgraph::runtime::run::{Rounds, Stop};
pub use flowgraph::simulate::Simulation;
pub use flowgraph::{blocks, stages};
pub use io::capture::CaptureOptions;
pub use io::output::Overwrite;
pub use learning::options::{Downlink, ModelOptions};
pub use learning::round::ModelRound;
pub use learning::tensors::{Model, Tensor};
pub use receiver::choice::Receiver;
pub use receiver::paper::estimate::Estimator;
pub use receiver::report::interference::{InterferingBurst, InterferingTone};
pub use receiver::report::intermediates::Stages;
pub use receiver::report::round::{HeardDevice, Round, Status, Summary, Truth};
pub use settings::Settings;
#[doc(hidden)]
pub use study::stage_timing::time_stages;
pub use waveform::auto::Levels;
pub use waveform::codebook::Codewords;
pub use waveform::histogram::{Function, Histogram};
pub use waveform::range::Range;
pub use {futuresdr, ndarray};

/// Property tests that try the same cases on every run, unless `PROPTEST_CASES` asks for a longer search.
#[cfg(test)]
fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() {
        Config::default().cases
    } else {
        cases
    };
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_global_rejects: u32::MAX,
        ..Config::default()
    }
}
