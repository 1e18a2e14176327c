//! Over-the-air computation. Many devices transmit at once, and a server with a few antennas reads
//! the mean and the histogram of their values from the superposed signal.
//!
//! - [`Simulation`] runs devices, simulated air and server, with your values or random ones.
//! - [`Replay`] decodes a recording, and [`transmit_to_file`] writes one device's uplink.
//! - [`add_receiver`] puts the receiver into a FutureSDR flowgraph of your own.
//!
//! All take [`Settings`], and results come as [`Round`]s. Check each round's [`Status`].
//!
//! Warnings go to [`tracing`]. Install a subscriber before the first run if you want them: that run
//! otherwise installs a silent one, and turns off FutureSDR's control port, for the whole process.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod blocks;
mod capture;
mod channel;
mod cli;
mod error;
mod files;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
mod graph;
mod phy;
mod progress;
#[cfg(feature = "soapy")]
mod radio;
mod scheme;
mod settings;
mod study;
mod units;

pub use capture::CaptureOptions;
pub use channel::air::Air;
pub use channel::values::Distribution;
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use error::{Error, ErrorKind, Result};
pub use files::output::Overwrite;
pub use graph::receive::add_receiver;
pub use graph::replay::Replay;
pub use graph::runtime::{Rounds, Stop};
pub use graph::simulate::Simulation;
pub use graph::transmit::transmit_to_file;
pub use scheme::codebook::Codewords;
pub use scheme::histogram::{Function, Histogram};
pub use scheme::range::Range;
pub use scheme::receiver::{Estimator, Receiver};
pub use scheme::round::{HeardDevice, Round, Status, Summary, Truth};
pub use settings::{Levels, Settings};
#[doc(hidden)]
pub use study::stage_timing::time_stages;

/// Property tests that try the same cases on every run, unless `PROPTEST_CASES` asks for a longer search.
#[cfg(test)]
fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { Config::default().cases } else { cases };
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_global_rejects: u32::MAX,
        ..Config::default()
    }
}
