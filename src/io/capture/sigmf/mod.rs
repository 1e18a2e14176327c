//! SigMF recordings, collections and archives.

mod lenient;
pub mod metadata;
pub mod open;
mod segments;
pub mod writer;
