//! FutureSDR blocks, one for each stage. They are thin shells, so an upgrade of FutureSDR touches only this folder.
//!
//! ```text
//! server   Beacon > samples
//! device   samples > BeaconSync > Device > samples
//! server   samples > UplinkSync > Demodulator > Estimator > Combiner > Detector > Aggregator
//!                                             > Decoder                         > Aggregator
//! ```
//!
//! Samples are `Complex32` streams in FutureSDR's default buffers, at the waveform's rate, so they
//! connect to stock blocks. The other links carry whole frames and blocks, each step in a type of
//! its own: blocks in the wrong order do not compile. `examples/own_detector.rs` wires a receiver.

mod aggregator;
mod batch_source;
mod beacon;
mod beacon_sync;
mod broadcast;
mod combiner;
mod decoder;
mod demodulator;
mod detector;
mod device;
mod estimator;
mod gather;
mod panics;
mod parallel;
mod queue;
pub(crate) mod runtime;
mod samples;
mod scheduler;
mod sink;
mod source;
mod stage;
mod uplink_sync;

pub use aggregator::Aggregator;
pub(crate) use batch_source::BatchSource;
pub use beacon::Beacon;
pub use beacon_sync::BeaconSync;
pub(crate) use broadcast::Broadcast;
pub use combiner::Combiner;
pub use decoder::Decoder;
pub use demodulator::Demodulator;
pub use detector::Detector;
pub use device::Device;
pub use estimator::Estimator;
pub(crate) use gather::Gather;
pub(crate) use parallel::{Dispatch, Merge, Relay};
pub(crate) use sink::Sink;
pub(crate) use source::Source;
pub(crate) use stage::StageBlock;
pub use uplink_sync::{UplinkSync, UplinkSyncPerAntenna};
