//! Captures as other tools save them, a file for each.

mod array;
pub mod file_meta;
pub mod matlab;
pub mod numpy;
pub mod raw;
pub mod sdriq;
pub mod text;
pub mod wav;
