//! Recordings and streams of many forms in, SigMF out.

mod datatype;
mod folder;
mod kraken;
pub mod metadata;
mod npy;
mod open;
mod options;
mod peer;
mod pmt;
mod reader;
mod sigmf;
mod track;
mod writer;
mod zeromq;
mod zmtp;

pub use open::Capture;
pub use options::CaptureOptions;
pub use reader::Reader;
pub use writer::Writer;
