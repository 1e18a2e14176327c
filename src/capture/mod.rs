//! Recordings: SigMF, raw IQ and NumPy files in, SigMF out.

mod datatype;
mod folder;
pub mod metadata;
mod npy;
mod open;
mod options;
mod reader;
mod sigmf;
mod track;
mod writer;

pub use open::Capture;
pub use options::CaptureOptions;
pub use reader::Reader;
pub use writer::Writer;
