//! FutureSDR blocks: thin shells around the stages of `phy` and `scheme`.
//!
//! The signal processing knows nothing of FutureSDR, so an upgrade touches only this folder.

mod broadcast;
mod framer;
mod gather;
mod queue;
#[cfg(feature = "soapy")]
mod radio_sink;
#[cfg(feature = "soapy")]
mod radio_source;
mod sink;
mod source;
mod stage;

pub use broadcast::Broadcast;
pub use framer::Framer;
pub use gather::Gather;
pub use queue::{Inlet, Outlet};
#[cfg(feature = "soapy")]
pub use radio_sink::BeaconSink;
pub use sink::Sink;
pub use source::Source;
pub use stage::StageBlock;
