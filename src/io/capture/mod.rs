//! Recordings and streams of many forms in, SigMF out.

mod archive;
pub mod datatype;
mod forms;
mod invalid;
mod joined;
mod open;
mod options;
pub mod part;
mod pmt;
mod reader;
mod region;
mod side_by_side;
mod sigmf;
mod stored;
mod streams;
pub mod track;

pub use open::Capture;
pub use options::CaptureOptions;
pub use reader::Reader;
pub use sigmf::metadata;
pub use sigmf::writer::Writer;
#[cfg(fuzzing)]
pub use streams::zeromq::from_bytes as read_zeromq;
