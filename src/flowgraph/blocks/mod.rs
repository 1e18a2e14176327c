//! FutureSDR blocks, one for each stage. They are thin shells around the same code as [`stages`](crate::stages).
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
mod beacon;
mod beacon_sync;
mod combiner;
mod decoder;
mod demodulator;
mod detector;
mod device;
mod estimator;
mod uplink_sync;

pub use aggregator::Aggregator;
pub use beacon::Beacon;
pub use beacon_sync::BeaconSync;
pub use combiner::Combiner;
pub use decoder::Decoder;
pub use demodulator::Demodulator;
pub use detector::Detector;
pub use device::Device;
pub use estimator::Estimator;
pub use uplink_sync::{UplinkSync, UplinkSyncPerAntenna};
